"""The loadings from two halves of the samples, one over the other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
import xarray as xr

from xsupcp.plot import mpl, style
from xsupcp.plot.arguments import Components, Modes, choose_components, choose_modes
from xsupcp.plot.canvas import Canvas, Panels, given_axes
from xsupcp.plot.loadings import by_component
from xsupcp.plot.map_orientation import upright
from xsupcp.plot.maps import Maps
from xsupcp.plot.models import ModelLike, coords_of, shown_loadings
from xsupcp.plot.pictures import merged
from xsupcp.plot.profiles import Profiles


class SplitHalfLike(Protocol):
    """What the plot reads from a split-half analysis."""

    @property
    def models(self) -> Sequence[ModelLike]: ...

    @property
    def congruence(self) -> xr.DataArray: ...


def split_half(
    result: SplitHalfLike, modes: Modes = None, *, components: Components = None, ax: Panels = None
) -> mpl.Figure:
    """Draw each loading of the first half under its match from the second, with their congruence.

    The second half's signs are turned to agree with the first's. A merged mode gets a map for
    each half.

    Parameters
    ----------
    result : SplitHalf
        From ``da.supcp.split_half``. Of several splits, the first is drawn.
    modes, components : optional
        As for ``model.plot.loadings``. Components have the first half's labels.
    ax : matplotlib.axes.Axes or array of them, optional
        Where to draw: a row for each mode (two if it is merged) and a column for each component.

    Returns
    -------
    matplotlib.figure.Figure
    """
    first, second = (shown_loadings(model) for model in result.models)
    labels = choose_components(components, result.models[0].rank)
    table = result.congruence.isel(split=0, missing_dims="ignore")
    profiles, pictures, map_notes, profile_notes = [], [], [], []
    for mode in choose_modes(modes, first):
        ours, theirs = first[mode], _aligned(second[mode], first[mode], table["other_component"])
        notes = [f"congruence {value:.3f}" for value in table.values[list(first).index(mode)]]
        if ours.ndim == 2:
            profiles.append(replace(Profiles.of(ours), comparison=Profiles.of(theirs).values))
            profile_notes.append(notes)
            continue
        for a, b in zip(merged(ours, labels, True), merged(theirs, labels, True), strict=True):
            pictures += [a.top_only([ours], None), b.top_only([ours], None)]
            map_notes.append([f"first half {a.caption}"] * len(notes))
            map_notes.append([f"second, {note}" for note in notes])
    captions = {c: [row[c - 1] for row in map_notes + profile_notes] for c in labels}
    maps = Maps(upright(pictures, coords_of(result.models[0]), None))
    count = (len(profiles) + len(pictures)) * len(labels)
    one = f"modes={profiles[0].scale.dim!r} and components={labels[0]}" if profiles else ""
    canvas = by_component(profiles, labels, maps, given_axes(ax, count, one=one), captions)
    if profiles:
        _add_legend(canvas, profiles)
    return canvas.figure


def _aligned(theirs: xr.DataArray, ours: xr.DataArray, matches: xr.DataArray) -> xr.DataArray:
    """The second half's loadings, with the first half's order, labels and signs."""
    values = theirs.sel({theirs.dims[-1]: matches.values}).values
    overlap = np.nansum(values * ours.values, axis=tuple(range(ours.ndim - 1)))
    return ours.copy(data=np.where(overlap < 0, -values, values))


def _add_legend(canvas: Canvas, profiles: Sequence[Profiles]) -> None:
    has_bars = [bool(each.scale.names) or each.features.is_cut for each in profiles]
    if all(has_bars):
        ours = mpl.Patch(color=style.GUIDE, label="first half, in colour")
        theirs = mpl.Patch(fill=False, edgecolor=style.INK, label="second half")
    else:
        ours = mpl.Line2D([], [], color=style.GUIDE, lw=2, label="first half, in colour")
        theirs = mpl.Line2D([], [], color=style.INK, lw=1, ls=(0, (3, 2)), label="second half")
    if canvas.is_own:
        canvas.figure.set_figheight(canvas.figure.get_figheight() + 0.4)
    columns = 2 if canvas.figure.get_figwidth() > 4 else 1
    canvas.legend([ours, theirs], panel=-1, over_bars=has_bars[-1], ncols=columns)
