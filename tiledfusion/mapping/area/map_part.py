"""The part of an image's map that an area and a window choose. It has the whole map's pixels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import shapely
from shapely import affinity

from tiledfusion.errors import InputError, notices_to, notify
from tiledfusion.geometry.grid import Grid
from tiledfusion.geometry.window import Window
from tiledfusion.kernels.sampling.resampling import REACH
from tiledfusion.mapping.area.area import Area, ground_round, window_round
from tiledfusion.mapping.ground.frames import Bounds
from tiledfusion.mapping.ground.sensor_model import Placement
from tiledfusion.mapping.ortho.extent import describe, extent, extent_on_terrain, wrapped
from tiledfusion.mapping.ortho.given_grid import GivenGrid
from tiledfusion.mapping.ortho.map_plan import MapPlan

_ROUNDS = 3  # of planning, each of which may find higher or lower ground than the last
_SPARE = 2  # map pixels beyond a window, since one that straddles its edge is averaged whole

Heights = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class MapPart:
    plan: MapPlan  # from the whole image
    outline: shapely.Geometry | None  # in the map's pixels. Outside it is nodata.
    window: Window | None  # of the image. What shows other pixels is nodata.

    @classmethod
    def of(
        cls,
        source: Grid,
        area: Area | None,
        window: Window | None,
        default_height: float | None,
        like: GivenGrid | None = None,
        **options: Any,
    ) -> "MapPart":
        """The `options` are those of `MapPlan.of`, without the box."""
        plan_over = partial(MapPlan.of, source, default_height=default_height, **options)
        if window and window.shape == source.shape:
            window = None
        if not (area or window or like):
            return cls(plan_over(), None, None)

        has_terrain = options["dem"] is not None or options["height"] is not None
        shown = Placement.of(source.window(window) if window else source, prefer_rpcs=has_terrain)
        heights: Heights = () if default_height is None else (default_height,)
        if rpcs := source.rpcs:
            heights += (rpcs.height_off - rpcs.height_scale, rpcs.height_off + rpcs.height_scale)
        heights = heights or (0.0,)
        if like:
            like = _cut_to(like, area) if area else like
            return cls(_plan_on(like, plan_over, shown, heights), like.outline, window)

        def box_at(heights: Heights) -> Bounds | None:
            """None is all the image: only its terrain can tell that an area misses it."""
            if area and (area.is_near(shown, heights) or not has_terrain):
                near = area.bounds_on(shown, heights)
                return near if area.has_outline or window else area.shape.bounds
            if window and shown.model == "rpcs":
                return wrapped(ground_round(shown, heights))
            return None

        plan = _settled(plan_over, box_at, heights)
        if window:
            plan = _within(plan, _pixels_showing(plan, shown))
        if not area or (not area.has_outline and area.is_near(shown, heights)):  # planned in full
            return cls(plan, None, window)
        outline = area.outline_in(Placement.of(plan.grid))
        pixels = window_round(outline)
        outline = affinity.translate(outline, -pixels.columns.start, -pixels.rows.start)
        return cls(_within(plan, pixels), outline if area.has_outline else None, window)

    def source_window(self) -> Window:
        """The image's pixels that the part is made from. It starts on a whole block."""
        needed, block = self.plan.source_window(), self.plan.block
        if self.window is None:
            return needed
        near = self.window.widened((REACH + _SPARE * max(self.plan.samples)) * block)
        if not all(needed.overlap(self.window)):
            raise InputError("The area holds no pixel of the --window.")
        return Window(
            *(range(span.start // block * block, span.stop) for span in needed.overlap(near))
        )


def _cut_to(like: GivenGrid, area: Area) -> GivenGrid:
    """The pixels round an area. They do not depend on the image, so two images get the same."""
    try:
        outline = area.outline_in(Placement.of(like.grid))
    except InputError as error:
        raise InputError(
            f"{like.label} lies at {describe(like.box_in_degrees())}, outside the area, which "
            f"lies at {describe(area.shape.bounds)}."
        ) from error
    pixels = window_round(outline)
    outline = affinity.translate(outline, -pixels.columns.start, -pixels.rows.start)
    return replace(
        like,
        grid=like.grid.window(pixels),
        label=f"{like.label}, cut to the area,",
        outline=outline if area.has_outline else None,
    )


def _plan_on(
    like: GivenGrid, plan_over: Callable[..., MapPlan], shown: Placement, heights: Heights
) -> MapPlan:
    """The map keeps all of the given grid. The terrain is read only where it has the image."""

    def box_at(heights: Heights) -> Bounds | None:
        pixels = like.pixels_under(shown, heights) if shown.model == "rpcs" else None
        return pixels and wrapped(like.box_in_degrees(pixels))

    plan = _settled(partial(plan_over, like=like), box_at, heights)
    heights = plan.terrain.height_range if plan.terrain else heights
    if (covered := like.pixels_under(shown, heights)) is None:
        raise InputError(f"{like.label} holds no pixel of the --window.")
    return replace(plan, covered=covered)


def _settled(
    plan_over: Callable[..., MapPlan], box_at: Callable[[Heights], Bounds | None], heights: Heights
) -> MapPlan:
    """The ground that is shown depends on its heights, which are read only under that ground."""
    notices: list[tuple[str, type[Warning]]] = []

    def planned(box: Bounds | None) -> MapPlan:
        notices.clear()  # only the last plan's hold
        with notices_to(lambda *notice: notices.append(notice)):
            return plan_over(bbox=box)

    box = box_at(heights)
    try:
        plan = planned(box)
    except InputError:
        # Ground far above or below the RPCs' range takes the image out of the first box.
        if box is None or box_at(heights := _widened(heights, planned(None))) == box:
            raise
        plan = planned(box := box_at(heights))
    for _ in range(_ROUNDS):
        if box is None or box_at(heights := _widened(heights, plan)) == box:
            break
        plan = planned(box := box_at(heights))
    for notice in notices:
        notify(*notice)
    return plan


def _widened(heights: Heights, plan: MapPlan) -> Heights:
    found = plan.terrain.height_range if plan.terrain else ()
    return (*heights, *(height for height in found if not min(heights) <= height <= max(heights)))


def _pixels_showing(plan: MapPlan, shown: Placement) -> Window:
    """The rectangle of the map round a window of its image."""
    if plan.terrain:
        bounds = extent_on_terrain(shown, plan.frame, plan.terrain, plan.sample_metres)
    else:
        bounds = extent(shown, plan.frame)
    assert plan.grid.transform is not None
    to_pixels = (~plan.grid.transform).to_shapely()
    pixels = window_round(affinity.affine_transform(shapely.box(*bounds), to_pixels))
    pixels = pixels.overlap(Window.of(*plan.grid.shape))
    if not all(pixels):
        raise InputError("The area holds no pixel of the --window.")
    return pixels


def _within(plan: MapPlan, pixels: Window) -> MapPlan:
    return replace(plan, grid=plan.grid.window(pixels))
