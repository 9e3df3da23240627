"""An xarray workflow: open a scene, sharpen it, compute NDVI and plot a window.

    python examples/ndvi.py ndvi.png PRODUCT
    python examples/ndvi.py ndvi.png PAN MS [MS ...]

The bands must be named red, green, blue and nir, as a product's and the demo's are.
"""

import sys

import matplotlib.pyplot as plt

import tiledfusion as tf

SIDE = 400  # pan pixels


def main(picture: str, *inputs: str) -> None:
    pan, ms = tf.open_scene(*inputs)
    fused = tf.pansharpen(pan, ms)

    try:
        physical = tf.to_units(fused, "reflectance")  # on which NDVI is defined
    except tf.InputError as error:
        print(f"{error}\nThe ratio is taken of the bands' own units, so it is only near the NDVI.")
        physical = fused * fused["scale"] + fused["offset"]
    red, nir = physical.sel(band="red"), physical.sel(band="nir")
    ndvi = (nir - red) / (nir + red)

    # All is lazy so far: only the tiles under this window get solved.
    window = {
        axis: slice(max(size - SIDE, 0) // 2, (size + SIDE) // 2)
        for axis, size in ndvi.sizes.items()
    }
    colour = fused.sel(band=["red", "green", "blue"]).isel(window).compute()
    ndvi = ndvi.isel(window).compute()

    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 5), layout="constrained")
    north_up = {"yincrease": bool(fused.y[0] > fused.y[-1])}
    colour.plot.imshow(ax=left, robust=True, **north_up)
    ndvi.plot.imshow(ax=right, cmap="RdYlGn", vmin=-0.8, vmax=0.8, **north_up)
    left.set(title="Sharpened", aspect="equal")
    right.set(title="NDVI", aspect="equal")
    figure.savefig(picture)
    print(f"Mean NDVI {float(ndvi.mean()):.3f}. Wrote {picture}")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
