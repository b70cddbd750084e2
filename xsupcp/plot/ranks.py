"""The evidence for each rank."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.plot import mpl, style
from xsupcp.plot.canvas import Canvas, Panels, given_axes
from xsupcp.record import MIN_CONGRUENCE, RankChoice


def rank_selection(selection: RankChoice, *, ax: Panels = None) -> mpl.Figure:
    """Draw the held-out log-likelihood of each rank that was tried, and what decided among them.

    The left panel sums over the folds. The right one has the replication or the error of
    prediction, if that decided. If not, it gives the difference from the chosen rank, for each fold
    too, on a symmetric log scale.

    Parameters
    ----------
    selection : RankSelection
        From ``da.supcp.select_rank`` or ``model.rank_selection``.
    ax : matplotlib.axes.Axes or two of them, optional
        Where to draw. One gets the criterion that decided.

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = selection.log_likelihood.sortby("rank").transpose("rank", "fold")
    table = table.where(np.isfinite(table))
    ranks, gaps = table["rank"].values, (table - table.sel(rank=selection.rank)).values

    canvas = Canvas.of(given_axes(ax, 1, 2), (9, 3.5), (1, 2))
    left, right = canvas.axes[0], canvas.axes[-1]
    by_likelihood = selection.prediction_error is None and selection.replication is None
    if by_likelihood or left is not right:
        _draw(left, ranks, table.values.sum(axis=1), "held-out log-likelihood", "all folds")
        left.ticklabel_format(axis="y", useOffset=False, useMathText=True)
    if selection.prediction_error is not None:
        errors = selection.prediction_error.sortby("rank").values
        # Multiply each fold's error by the number of folds, to compare it with their sum.
        each = right.plot(ranks, errors * errors.shape[1], color=style.GUIDE, linewidth=0.7)
        each[0].set_label("each fold")
        _draw(right, ranks, errors.sum(axis=1), "held-out error / variance", "all folds")
        right.axhline(1, color=style.GUIDE, linestyle="--", label="no better than the mean")
        right.set_ylim(bottom=0)
    elif selection.replication is not None:
        splits = selection.replication.sortby("rank")
        right.plot(ranks, splits.values, ".", color=style.GUIDE)[0].set_label("each split")
        _draw_replication(right, splits.median("split"), "median")
    elif left is not right:
        right.plot(ranks, gaps, color=style.GUIDE, linewidth=0.7)[0].set_label("each fold")
        _draw(right, ranks, gaps.sum(axis=1), f"difference from rank {selection.rank}", "all folds")
        right.set_yscale("symlog", linthresh=10)
        right.autoscale_view()
        style.zero_line(right)
    for panel in canvas.axes:
        label = f"chosen: rank {selection.rank}"
        panel.axvline(selection.rank, color=style.INK, linestyle=":", linewidth=1, label=label)
    canvas.legend(right.get_legend_handles_labels()[0], panel=-1)
    return canvas.figure


def compare_ranks(table: xr.Dataset, *, ax: Panels = None) -> mpl.Figure:
    """Draw each column of the table against the rank. Degenerate fits are crossed.

    Parameters
    ----------
    table : xarray.Dataset
        From ``da.supcp.compare_ranks``.
    ax : four matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    names = ["explained", "held_out", "replication", "core_consistency"]
    if not isinstance(table, xr.Dataset) or not {*names, "degenerate"} <= set(table):
        raise ValueError("table must be the Dataset that da.supcp.compare_ranks returns.")
    table = table.sortby("rank")
    ranks, degenerate = table["rank"].values, table["degenerate"].values
    canvas = Canvas.of(given_axes(ax, 4), (9, 6), (2, 2), share="x")
    explained, held_out, replication, core = canvas.axes
    _draw(explained, ranks, 100 * table["explained"].values, "sum of squares explained (%)")
    _draw(held_out, ranks, table["held_out"].values, "held-out log-likelihood")
    held_out.ticklabel_format(axis="y", useOffset=False, useMathText=True)
    _draw_replication(replication, table["replication"], None)
    # Core consistency has no lower bound, and any negative value means too high a rank.
    consistency = table["core_consistency"].values.clip(0)
    _draw(core, ranks, consistency, "core consistency (%, cut off at 0)")
    core.set_ylim(-5, 105)
    drawn = [100 * table["explained"], table["held_out"], table["replication"], consistency]
    for panel, values in zip(canvas.axes, drawn if degenerate.any() else (), strict=False):
        crossed = ranks[degenerate], np.asarray(values)[degenerate]
        panel.plot(*crossed, "x", color=style.ALERT, markersize=10, label="degenerate")
    canvas.legend(replication.get_legend_handles_labels()[0], panel=2)
    return canvas.figure


def _draw(ax: mpl.Axes, ranks: Array, values: Array, title: str, label: str | None = None) -> None:
    ax.plot(ranks, values, "o-", color=style.INK, markersize=4, label=label)
    ax.set(xlabel="rank", ylabel=title)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    style.tidy(ax)


def _draw_replication(ax: mpl.Axes, medians: xr.DataArray, label: str | None) -> None:
    _draw(ax, medians["rank"].values, medians.values, "lowest congruence between halves", label)
    ax.axhline(
        MIN_CONGRUENCE, color=style.GUIDE, linestyle="--", label=f"replicates: {MIN_CONGRUENCE}"
    )
    ax.set_ylim(-0.03, 1.03)
