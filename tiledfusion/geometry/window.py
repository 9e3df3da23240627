"""A rectangle of pixels."""

from typing import NamedTuple


class Window(NamedTuple):
    rows: range
    columns: range

    @classmethod
    def of(cls, height: int, width: int, top: int = 0, left: int = 0) -> "Window":
        return cls(range(top, top + height), range(left, left + width))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def corner(self) -> tuple[int, int]:
        return self.rows.start, self.columns.start

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.rows.start, self.rows.stop), slice(self.columns.start, self.columns.stop)

    def moved(self, down: int, right: int) -> "Window":
        return Window.of(*self.shape, self.rows.start + down, self.columns.start + right)

    def widened(self, margin: int) -> "Window":
        return Window(*(range(span.start - margin, span.stop + margin) for span in self))

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """The slices that cut this window from an array that holds `outer`."""
        return self.moved(-outer.rows.start, -outer.columns.start).slices

    def overlap(self, other: "Window") -> "Window":
        return Window(*map(_shared, self, other))


def _shared(first: range, second: range) -> range:
    start = max(first.start, second.start)
    return range(start, max(start, min(first.stop, second.stop)))
