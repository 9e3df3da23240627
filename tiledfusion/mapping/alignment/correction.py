"""A correction of an image's position, and the sensor model that has it built in."""

from dataclasses import dataclass, replace

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.rpc import RPC

from tiledfusion.geometry.grid import Grid, compose, matrix_of

# The powers of longitude, latitude and height in the 20 terms of an RPC polynomial.
_POWERS = np.array(
    [
        [0, 1, 0, 0, 1, 1, 0, 2, 0, 0, 1, 3, 1, 1, 2, 0, 0, 2, 0, 0],
        [0, 0, 1, 0, 1, 0, 1, 0, 2, 0, 1, 0, 2, 0, 1, 3, 1, 0, 2, 0],
        [0, 0, 0, 1, 0, 1, 1, 0, 0, 2, 1, 0, 0, 2, 0, 0, 2, 1, 1, 3],
    ]
)
_NODES = 7  # along each axis of the RPCs' domain, where a cubic needs four


@dataclass(frozen=True)
class Correction:
    """Leads from the pixel at which a model puts some ground to the pixel that shows it.

    As in a geotransform, `affine` takes (column, row) from the image's outer corner.
    """

    affine: Affine

    @property
    def is_offset(self) -> bool:
        return (self.affine.a, self.affine.b, self.affine.d, self.affine.e) == (1, 0, 0, 1)

    def moved(self, pixels: NDArray) -> NDArray:
        """Of (row or column, point), from the outer corner."""
        matrix = matrix_of(self.affine)
        return (matrix[:2, :2] @ pixels[::-1] + matrix[:2, 2:])[::-1]

    def from_corner(self, row: int, column: int) -> "Correction":
        """The same, for a window of the image that starts there."""
        inwards, outwards = Affine.translation(-column, -row), Affine.translation(column, row)
        return Correction(compose(inwards, compose(self.affine, outwards)))

    def applied_to(self, grid: Grid) -> Grid:
        transform, rpcs, gcps = grid.transform, grid.rpcs, grid.gcps
        if transform is not None and grid.is_mapped:
            transform = compose(transform, ~self.affine)
        if gcps:
            pixels = self.moved(np.array(gcps.points)[:, :2].T).T.tolist()
            points = (
                point._replace(row=row, column=column)
                for point, (row, column) in zip(gcps.points, pixels, strict=True)
            )
            gcps = replace(gcps, points=tuple(points))
        return replace(grid, transform=transform, rpcs=rpcs and self._rpcs(rpcs), gcps=gcps)

    def _rpcs(self, rpcs: RPC) -> RPC:
        terms, affine = rpcs.to_dict(), self.affine
        centre = np.array([[rpcs.line_off], [rpcs.samp_off]]) + 0.5  # RPCs count from a centre
        terms["line_off"], terms["samp_off"] = (self.moved(centre) - 0.5).ravel().tolist()
        if self.is_offset:
            return RPC(**terms)
        shares = [("line", "samp", affine.e, affine.d), ("samp", "line", affine.a, affine.b)]
        for axis, other, own_share, other_share in shares:
            other_share *= terms[f"{other}_scale"] / terms[f"{axis}_scale"]
            numerator = own_share * np.array(terms[f"{axis}_num_coeff"])
            numerator += other_share * _over_denominator(rpcs, other, axis)
            terms[f"{axis}_num_coeff"] = numerator.tolist()
        return RPC(**terms)


def _over_denominator(rpcs: RPC, axis: str, other: str) -> NDArray:
    """The numerator that gives one `axis` of the RPCs over the `other`'s denominator.

    It is fitted. Denominators are close to 1, and an affine takes a small share of the result.
    """
    nodes = np.reshape(np.meshgrid(*[np.linspace(-1, 1, _NODES)] * 3), (3, -1, 1))
    terms = np.prod(nodes ** _POWERS[:, None], axis=0)
    numerator, denominator, wanted = (
        terms @ getattr(rpcs, f"{name}_coeff")
        for name in (f"{axis}_num", f"{axis}_den", f"{other}_den")
    )
    return np.linalg.lstsq(terms / wanted[:, None], numerator / denominator, rcond=None)[0]
