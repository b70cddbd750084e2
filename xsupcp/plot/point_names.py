"""Names beside the markers of a scatter plot, placed so that none is covered or mistaken."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from functools import partial

import numpy as np

from xsupcp.core.results import Array
from xsupcp.plot import mpl, style

# Where to try a name, in points right of and above its marker. The far places get a line.
_SIDES = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1)])
_STEPS = np.array([(4, 3), (12, 12), *((3, y) for y in range(12, 100, 4))])
_CLEARANCE = 6  # points from a name to any other marker, so that its own is the nearest
_GAP = 3  # points between two names, and between a line and what it passes


def name_points(ax: mpl.Axes, points: Array, names: Mapping[int, str]) -> None:
    """Name some rows of `points`, the most important first. A name without room is left out."""
    if not names:
        return
    ax.autoscale_view()
    to_points = mpl.Affine2D().scale(72 / ax.figure.dpi)
    markers, panel = (ax.transData + to_points).transform(points), ax.bbox.transformed(to_points)
    guides = [line.get_window_extent().transformed(to_points).padded(1) for line in ax.lines]
    texts, sizes = {}, {}
    for i, name in names.items():
        label = style.plain_text(name, 24)
        texts[i] = text = ax.annotate(label, points[i], (0, 0), textcoords="offset points")
        text.set(fontsize=style.TICK_SIZE, verticalalignment="bottom", in_layout=False)
        sizes[i] = np.array(text.get_window_extent().transformed(to_points).size)

    # Rounded to a grid of 2 points, a million markers are few enough to check each place against.
    unnamed = np.delete(markers, list(names), axis=0)
    cells = np.unique(2 * np.round(unnamed[np.isfinite(unnamed).all(axis=1)] / 2) @ [1, 1j])
    cloud = np.c_[cells.real, cells.imag]
    place = partial(_place, markers=markers, cloud=cloud, panel=panel, guides=guides)
    tries = [place(sizes, np.vstack([_SIDES * step for step in _STEPS]))]
    # A crowd has room for more names if they all go to one side, starting from that end.
    for side in _SIDES if len(tries[0]) < len(names) else ():
        order = sorted(names, key=lambda i: -side[0] * markers[i, 0])
        tries.append(place({i: sizes[i] for i in order}, side * _STEPS))
    offsets = max(tries, key=lambda found: (next(iter(names)) in found, len(found)))
    for i, text in texts.items():
        if (offset := offsets.get(i)) is None:
            text.remove()
            continue
        text.set_position(tuple(offset - sizes[i] * (offset < 0)))
        if _is_far(offset):
            _draw_leader(ax, points[i], offset)


def _place(
    sizes: Mapping[int, Array],
    choices: Array,
    markers: Array,
    cloud: Array,
    panel: mpl.Bbox,
    guides: list[mpl.Bbox],
) -> dict[int, Array]:
    """Give each name in turn the first of the offsets `choices` that is clear, all in points."""
    offsets: dict[int, Array] = {}
    taken: list[mpl.Bbox] = []
    leaders = np.empty((0, 2))  # places along the lines that lead to names
    for i, size in sizes.items():
        named = markers[[k for k in sizes if k != i]]
        # In a dense cloud, it is better to cover unnamed markers than to have no name.
        for others, offset in itertools.product((np.vstack([named, cloud]), named), choices):
            corner = markers[i] + offset
            box = mpl.Bbox.from_bounds(*(corner - size * (offset < 0)), *size)
            if panel.count_contains(box.corners()) < 4 or box.count_overlaps(guides + taken):
                continue
            leader = np.linspace(markers[i], corner, 40 * _is_far(offset))
            if not (
                box.padded(1).count_contains(leaders)
                or any(each.count_contains(leader) for each in taken)
                or box.padded(_CLEARANCE).count_contains(others)
                or _passes(leader, np.vstack([named, leaders]))
            ):
                offsets[i], leaders = offset, np.vstack([leaders, leader])
                taken.append(box.padded(_GAP))
                break
    return offsets


def _is_far(offset: Array) -> bool:
    return bool(np.hypot(*offset) > _CLEARANCE)


def _passes(leader: Array, places: Array) -> bool:
    """Whether a line comes close to any of these places, once it is clear of its own marker."""
    clear = leader[np.hypot(*(leader - leader[:1]).T) > _CLEARANCE]
    return bool((np.hypot(*(places - clear[:, np.newaxis]).T) < _GAP).any())


def _draw_leader(ax: mpl.Axes, point: Array, offset: Array) -> None:
    """Like the name, the line keeps its length in points if the panel is resized."""
    inches = ax.figure.dpi_scale_trans + mpl.ScaledTranslation(*point, ax.transData)
    x, y = np.outer(offset / 72, [0, 1])
    ax.add_artist(mpl.Line2D(x, y, lw=0.5, color=style.GREY, transform=inches, zorder=0.9))
