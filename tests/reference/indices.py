"""Quality indices, window by window."""

from itertools import combinations

import numpy as np


def mean_quality(a, b, side, step):
    """Wang and Bovik's index, over the windows without NaN."""
    scores = []
    for top in range(0, a.shape[0] - side + 1, step):
        for left in range(0, a.shape[1] - side + 1, step):
            x, y = (image[top : top + side, left : left + side].ravel() for image in (a, b))
            (x_variance, covariance), (_, y_variance) = np.cov(x, y)
            means = x.mean() * y.mean() / (x.mean() ** 2 + y.mean() ** 2)
            scores.append(4 * covariance / (x_variance + y_variance) * means)
    return np.nanmean(scores)


def d_lambda(fused, upsampled, side):
    return np.mean(
        [
            abs(np.subtract(*(mean_quality(x[j], x[k], side, side) for x in (fused, upsampled))))
            for j, k in combinations(range(len(fused)), 2)
        ]
    )


def d_s(fused, upsampled, pan, lowpass, side):
    return np.mean(
        [
            abs(mean_quality(sharp, pan, side, side) - mean_quality(smooth, lowpass, side, side))
            for sharp, smooth in zip(fused, upsampled, strict=True)
        ]
    )
