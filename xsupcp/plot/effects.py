"""What each covariate does to the array: as images, maps, contours, curves or bars."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.diagnostics.noise_scale import variable_noise
from xsupcp.inference.contrasts import Contrast
from xsupcp.labels.layout import free_name
from xsupcp.plot import maps, mpl, style
from xsupcp.plot.canvas import Canvas, Panels, given_axes, own_color_bar
from xsupcp.plot.map_orientation import upright
from xsupcp.plot.models import NOISE_UNITS
from xsupcp.plot.pictures import Picture, eem_axes, picture_axes, sliced
from xsupcp.plot.profiles import Trace, draw_traces
from xsupcp.plot.scales import MOST_NAMED, MOST_ROWS, Scale, axis_title, quantity, scale_of
from xsupcp.plot.top_features import Features, check_top_applies
from xsupcp.record import Record

MOST_EFFECTS = 60  # in one figure
_TOP = 25  # features shown of a long categorical mode
_DOTS_AN_INCH = 11  # on a finer grid, only some cells get a dot, and an outline gives the rest
_TITLE_LINE = 0.17  # inches


@dataclass(frozen=True, eq=False)
class Shown:
    """Effects as they are drawn."""

    chosen: Sequence[Contrast]
    table: xr.DataArray  # (estimate and any lower and upper, contrasts, *dims)
    name: str
    units: str
    note: str

    @classmethod
    def of(
        cls,
        record: Record,
        chosen: Sequence[Contrast],
        effects: xr.DataArray,
        ends: xr.Dataset | None,
        note: str,
    ) -> Shown:
        name, units = quantity(effects.rename(record.layout.name))
        parts = [effects.values, *(ends[end].values for end in ("lower", "upper") if ends)]
        first = free_name("part", {*effects.dims, *effects.coords})
        table = xr.DataArray(np.stack(parts), effects.coords, (first, *effects.dims))
        if (noise := variable_noise(record)) is not None:  # The variables' units may differ.
            table, units = table.copy(data=(table / np.sqrt(noise)).values), NOISE_UNITS
        single = [dim for dim in table.dims[2:] if table.sizes[dim] == 1]
        table = table.squeeze(single[: table.ndim - 3], drop=True)
        return cls(chosen, table, "change" if name == "value" else f"change in {name}", units, note)

    @property
    def scales(self) -> list[Scale]:
        return [scale_of(self.table, str(dim)) for dim in self.table.dims[2:]]

    @property
    def has_intervals(self) -> bool:
        return len(self.table) > 1

    def alike(self, i: int) -> list[int]:
        """The effects of the same covariate, which have the same units and so share a scale."""
        return [k for k, each in enumerate(self.chosen) if each.term == self.chosen[i].term]

    def title(self, i: int, inches: float) -> str:
        lacks = self.has_intervals and np.isnan(self.table.values[1, i]).all()
        title, ending = self.chosen[i].title, "no interval" * bool(lacks)
        name, _, change = title.partition(": ")
        longest = max((each.title for each in self.chosen), key=len)
        if not change or "\n" not in axis_title(longest, ending, inches - 0.2):
            return axis_title(title, ending, inches - 0.2)
        return f"{axis_title(name + ':', '', inches)}\n{axis_title(change, ending, inches - 0.2)}"

    def title_height(self, inches: float) -> float:
        lines = (self.title(i, inches).count("\n") + 1 for i in range(len(self.chosen)))
        return _TITLE_LINE * max(lines)

    def top_only(self, count: int | None) -> Shown:
        """Cut each long mode of categories to the features on which the effects are largest."""
        table, scales = self.table, self.scales
        values = abs(np.nan_to_num(table.values[0]))
        peaks = values.reshape(len(values), -1).max(axis=1)
        peaks = np.array([peaks[self.alike(i)].max() or 1 for i in range(len(values))])
        dim = table.dims[1]  # The effects stand in for components, which are numbered from 1.
        relative = table[0].transpose(..., dim) / peaks
        relative[dim] = np.arange(1, len(peaks) + 1)
        most = MOST_NAMED if len(scales) == 1 else MOST_ROWS
        loadings = [] if picture_axes(scales) and len(scales) == 2 else [relative]
        along = [Features.of(scale, loadings, count, most=most) for scale in scales]
        check_top_applies(count, (features.shown() for features in along))
        for scale, features in zip(scales, along, strict=True):
            if features.is_cut:
                sizes = np.max(list(features.sizes.values()), axis=0)
                places = np.argsort(-sizes, kind="stable")[: count or _TOP]
                title = f"{scale.title} ({len(sizes):,}): top {len(places)}"
                labels = scale.dim, [scale.name(i) for i in places], {"long_name": title}
                table = table.isel({scale.dim: scale.order[places]})
                stale = [name for name in table.coords if scale.dim in table[name].dims]
                table = table.drop_vars(stale).assign_coords({scale.dim: labels})
        return replace(self, table=table)


def draw(
    shown: Shown, grid: Sequence[xr.DataArray], yincrease: bool | None, ax: Panels
) -> mpl.Figure:
    """`grid` holds the model's coordinates, which say where north is."""
    scales = shown.scales
    lines = [scale for scale in scales if not scale.names]
    few = [scale for scale in scales if 0 < len(scale.names) <= style.MOST_OVERLAID]
    if len(scales) == 1 and yincrease is not None:
        raise ValueError("yincrease applies to maps, and these effects are curves. Leave it out.")
    if len(scales) == 1:
        return _as_curves(shown, scales[0], None, ax)
    if len(scales) == 2 and lines and few and yincrease is None:
        return _as_curves(shown, lines[0], few[0], ax)
    return _as_pictures(shown, upright(_pictures(shown), grid, yincrease), ax)


def _as_curves(shown: Shown, along: Scale, by: Scale | None, ax: Panels) -> mpl.Figure:
    count = len(shown.chosen)
    given = given_axes(ax, count, one=f"covariates={shown.chosen[0].name!r}")
    width, (rows, columns) = along.room(2.9, 6), _grid(count, 0.75)
    height = 1.8 + along.margin + style.LABELS + shown.title_height(width)
    marks = "bars" if along.names else "bands"
    note = _note(
        shown, f"95% intervals as {marks}; marks along the bottom where one leaves out zero"
    )
    size = columns * (width + style.LABELS), rows * height + 0.3 * bool(by) + 0.35 * bool(note)
    canvas = Canvas.of(given, size, (rows, columns), range(count))
    table = shown.table.transpose(..., along.dim).values[..., along.order]
    table = table[:, :, by.order] if by else table[:, :, None]
    colors = [style.component_color(k + 1) for k in range(table.shape[2])]
    colors = colors if by else [style.GREY if along.names else style.INK]
    for i, panel in enumerate(canvas.axes):
        traces = [
            Trace(table[0, i, k], color, bounds=table[1:, i, k] if shown.has_intervals else None)
            for k, color in enumerate(colors)
        ]
        inches = canvas.width(panel, width - 0.2)
        draw_traces(panel, along, traces, inches)
        values = np.nan_to_num(table[:, shown.alike(i)])
        low, high = min(values.min(), 0), max(values.max(), 0)
        margin = 0.05 * (high - low) or 1
        panel.set_ylim(low - margin * (1 + len(colors) * shown.has_intervals), high + margin)
        for k, trace in enumerate(traces):
            if trace.bounds is not None:
                _underline(panel, along, _leaves_out_zero(*trace.bounds), k, trace.color)
        panel.locator_params(axis="y", nbins=5)
        panel.set_title(shown.title(i, inches), size=style.LABEL_SIZE)
        if given or i % columns == 0:
            panel.set_ylabel(axis_title(shown.name, shown.units, canvas.height(panel, 1.6)))
    if by:
        names = style.plain_texts(by.names, 24)
        keys = [
            mpl.Line2D([], [], color=c, label=name) for c, name in zip(colors, names, strict=True)
        ]
        canvas.legend(keys, ncols=min(len(keys), 2 * columns))
    if note and canvas.is_own:
        canvas.label("x", note)
    return canvas.figure


def _underline(ax: mpl.Axes, scale: Scale, is_marked: Array, row: int, color: str) -> None:
    """Mark runs of positions, in a row along the bottom of the panel."""
    starts, stops = np.flatnonzero(np.diff(np.r_[0, is_marked, 0])).reshape(-1, 2).T
    if len(breaks := scale.breaks):
        inside = breaks[is_marked[breaks] & is_marked[breaks - 1]]
        starts, stops = np.sort(np.r_[starts, inside]), np.sort(np.r_[stops, inside])
    lefts, rights = scale.edges[:-1].copy(), scale.edges[1:].copy()
    lefts[breaks], rights[breaks - 1] = scale.centres[breaks], scale.centres[breaks - 1]
    heights = np.full(len(starts), 0.025 + 0.035 * row)
    ends, place = (lefts[starts], rights[stops - 1]), ax.get_xaxis_transform()
    ax.hlines(heights, *ends, color=color, linewidth=2.5, transform=place, gid="marks")


def _pictures(shown: Shown) -> list[Picture]:
    """Effect i is at key i, and at ~i it is 1 where the interval leaves out zero."""
    table, scales, count = shown.table, shown.scales, len(shown.chosen)
    dim, values, keys = table.dims[1], table.values[0], list(range(count))
    if shown.has_intervals:
        values = np.concatenate([values, _leaves_out_zero(*table.values[1:])])
        keys += [~i for i in keys]
    coords = table[0, 0].drop_vars([dim]).coords.assign({dim: keys})
    array = xr.DataArray(values, coords, table.dims[1:])
    if not (picture_axes(scales) or eem_axes(scales)):
        # The two longest span the picture. Names are easier to read down its side.
        longest = sorted(scales, key=lambda scale: len(scale.order))[-2:]
        pair = [scale for scale in scales if scale in longest]
        pair.sort(key=lambda scale: -len(scale.names))
        array = array.transpose(..., *(scale.dim for scale in pair))
    return sliced(array.transpose(..., dim), keys, color=picture_axes(scales) is not None)


def _as_pictures(shown: Shown, pictures: Sequence[Picture], ax: Panels) -> mpl.Figure:
    first, depth, count = pictures[0], len(pictures), len(shown.chosen)
    y, x = first.scales
    given = given_axes(ax, count * depth, one=f"covariates={shown.chosen[0].name!r}" * (depth == 1))
    width, height = maps.panel_size(first, 2.2 if count * depth <= 12 else 1.5)
    rows, columns = (count, depth) if depth > 1 else _grid(count, height / width)
    has_bar = [True] * count if given or depth > 1 else _ends_of_runs(shown, columns)
    n_bars = 1 if depth > 1 else len({i % columns for i in np.flatnonzero(has_bar)})
    key = "dots: the 95% interval leaves out zero" + " in some colour" * bool(first.channels)
    note = _note(shown, key, f"{first.channels}; grey is no change" * bool(first.channels))
    above = shown.title_height(width) + _TITLE_LINE * (depth > 1) + 0.2
    labelled_rows = 2 if count * depth % columns else 1  # A short last row leaves labels above it.
    size = (
        columns * (width + 0.15) + style.LABELS + y.margin + n_bars * (maps.BAR + 0.1),
        rows * (height + above) + labelled_rows * (style.LABELS + x.margin) + 0.3 * bool(note),
    )
    canvas = Canvas.of(given, size, (rows, columns), range(count * depth), compressed=True)
    for k, panel in enumerate(canvas.axes):
        i, picture = k // depth, pictures[k % depth]
        alike = [p.values[j] for p in pictures for j in shown.alike(i)]
        reach = maps.signed_reach(picture, alike)
        room = canvas.room(panel, width - 0.1, height - 0.1)
        colors = maps.draw(picture, panel, picture.values[i], (-reach, reach), room)
        if picture.is_eem:
            _add_contours(panel, picture, picture.values[i], reach)
        if shown.has_intervals:
            _stipple(panel, picture, picture.values[i] / reach, picture.values[~i] > 0, room)
        lines = [shown.title(i, room[0])] * (k % depth == 0)
        lines += [style.plain_text(picture.caption, 28)] * bool(picture.caption)
        panel.set_title("\n".join(lines), size=style.LABEL_SIZE)
        if has_bar[i] and (k + 1) % depth == 0:
            label = axis_title(shown.name, shown.units, room[1] - 0.3)
            own_color_bar(colors, panel, label, extend=maps.beyond(alike, (-reach, reach)))
        if not given and k % columns:
            panel.set(ylabel="")
            panel.tick_params(labelleft=False)
        if not given and k + columns < len(canvas.axes):  # The panel below has the labels.
            panel.set(xlabel="")
            panel.tick_params(labelbottom=False)
    if note and canvas.is_own:
        canvas.label("x", note)
    return canvas.figure


def _ends_of_runs(shown: Shown, columns: int) -> list[bool]:
    """True where a colour bar goes: at the end of each covariate's panels in a row."""
    terms = [each.term for each in shown.chosen]
    if len(set(terms)) == 1:
        return [i == columns - 1 for i in range(len(terms))]
    return [(i + 1) % columns == 0 or terms[i + 1 : i + 2] != [t] for i, t in enumerate(terms)]


def _add_contours(ax: mpl.Axes, picture: Picture, z: Array, reach: float) -> None:
    levels = reach * np.linspace(-0.9, 0.9, 10)  # None is at zero, where it would follow noise.
    levels = levels[(levels > np.nan_to_num(z).min()) & (levels < np.nan_to_num(z).max())]
    if len(levels):
        x, y = picture.horizontal.centres, picture.vertical.centres
        ax.contour(x, y, z, levels, colors=style.INK, linewidths=0.4, alpha=0.7)


def _stipple(
    ax: mpl.Axes, picture: Picture, shade: Array, is_marked: Array, room: maps.Inches
) -> None:
    """Dot the marked cells: in white where the colour is dark."""
    if picture.channels:
        is_marked, shade = np.max(is_marked, axis=-1), np.zeros(shade.shape[:-1])
    x, y = picture.horizontal, picture.vertical
    across, down = (
        1 if scale.names else math.ceil(len(scale.order) / max(_DOTS_AN_INCH * inches, 1))
        for scale, inches in zip((x, y), room, strict=True)
    )
    has_dot = np.zeros_like(is_marked)
    has_dot[down // 2 :: down, across // 2 :: across] = True
    rows, columns = np.nonzero(is_marked & has_dot)
    colors = np.where(abs(shade[rows, columns]) > 0.65, "#ffffff", "#000000").tolist()
    size = 7 if x.names and y.names else 1.8
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # Keep the dots from adding margins.
    ax.scatter(x.centres[columns], y.centres[rows], size, colors or None, linewidths=0, gid="marks")
    is_bare = x.names or y.names or picture.is_eem  # An EEM's contours would be confused with it.
    if across * down > 1 and not is_bare and 0 < is_marked.mean() < 1:
        ax.contour(x.centres, y.centres, 1.0 * is_marked, [0.5], colors="k", linewidths=0.25)


def _leaves_out_zero(lower: Array, upper: Array) -> Array:
    return (lower > 0) | (upper < 0)


def _grid(count: int, aspect: float) -> tuple[int, int]:
    """Rows and columns: up to four in a row, or else a page that is a little wider than tall."""
    rows = math.ceil(count / max(4, math.ceil(math.sqrt(1.2 * count * aspect))))
    return (2, 2) if count == 4 and aspect < 1 else (rows, math.ceil(count / rows))


def _note(shown: Shown, key: str, *others: str) -> str:
    """The line below a figure of our own. The `key` explains the marks of any intervals."""
    parts = [shown.note, *others, f"{key}, for each cell alone" * shown.has_intervals]
    return "; ".join(filter(None, parts))
