"""The steps that fit a variational method to real pairs. `nlvd-robust` and `guided` share them.

A vendor resamples the MS, so its finest detail is not quite the blurred pan's, and a solver that
trusted it would ring. So, on the MS grid:

1. `samples` brings the bands to one grid beside the blurred pan;
2. `correction` lets the pan correct them;
3. `gains` learns how each band follows the pan, and tells colour detail from noise;
4. `texture` raises the gains that would smear the ground, and lowers those that would pass noise;
5. `prior` makes from these each band's starting image, and the samples that a solver may trust.

`colours` records what these steps need to know of the whole scene, as the calibration found it.
"""
