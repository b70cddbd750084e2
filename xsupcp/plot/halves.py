"""The loadings from two halves of the samples, one over the other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

import numpy as np
import xarray as xr

from xsupcp.plot import style
from xsupcp.plot.arguments import Components, Modes, choose_components, choose_modes
from xsupcp.plot.canvas import Canvas, Panels, given_axes
from xsupcp.plot.loadings import by_component
from xsupcp.plot.map_orientation import north_up
from xsupcp.plot.maps import Maps
from xsupcp.plot.noise_units import shown_loadings
from xsupcp.plot.pictures import merged
from xsupcp.plot.profiles import Profiles
from xsupcp.plot.protocols import ModelLike, coords_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SplitHalfLike(Protocol):
    """What the plot reads from a split-half analysis."""

    @property
    def models(self) -> Sequence[ModelLike]: ...

    @property
    def congruence(self) -> xr.DataArray: ...


def split_half(
    result: SplitHalfLike, modes: Modes = None, *, components: Components = None, ax: Panels = None
) -> Figure:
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
    matches = table["other_component"]
    profiles, pictures = [], []
    map_notes: dict[int, list[str]] = {c: [] for c in labels}
    profile_notes: dict[int, list[str]] = {c: [] for c in labels}
    for mode in choose_modes(modes, first):
        ours, theirs = first[mode], _aligned(second[mode], first[mode], matches)
        values = table.values[list(first).index(mode)]
        notes = {c: f"congruence {values[c - 1]:.3f}" for c in labels}
        if ours.ndim == 2:
            profiles.append(replace(Profiles.of(ours), comparison=Profiles.of(theirs).values))
            for c in labels:
                profile_notes[c].append(notes[c])
            continue
        for a, b in zip(merged(ours, labels, True), merged(theirs, labels, True), strict=True):
            pictures += [a.top_only([ours], None), b.top_only([ours], None)]
            for c in labels:
                map_notes[c] += [f"first half {a.caption}", f"second, {notes[c]}"]
    captions = {c: map_notes[c] + profile_notes[c] for c in labels}
    pictures = north_up(pictures, coords_of(result.models[0]), None)
    maps = Maps(pictures, False, None) if pictures else None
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
    from matplotlib.artist import Artist
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    keys: list[Artist] = []
    if any(not (profile.scale.names or profile.top) for profile in profiles):
        keys.append(Line2D([], [], color=style.GUIDE, lw=2, label="first half, in colour"))
        keys.append(Line2D([], [], color=style.INK, lw=1, ls=(0, (3, 2)), label="second half"))
    else:
        keys.append(Patch(color=style.GUIDE, label="first half, in colour"))
        keys.append(Patch(fill=False, edgecolor=style.INK, label="second half"))
    if canvas.is_own:
        canvas.figure.set_figheight(canvas.figure.get_figheight() + 0.4)
    columns, last = 2 if canvas.figure.get_figwidth() > 4 else 1, profiles[-1]
    canvas.legend(keys, panel=-1, over_bars=bool(last.scale.names or last.top), ncols=columns)
