"""The held-out likelihood against the rank."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from xsupcp.plot import style
from xsupcp.record import RankChoice

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def rank_selection(selection: RankChoice) -> Figure:
    """Draw the held-out log-likelihood of each rank that was tried.

    The left panel sums over the folds. Its first steps tend to dwarf the last, so the right one
    gives the difference from the chosen rank, for each fold too, on a symmetric log scale.

    Parameters
    ----------
    selection : RankSelection
        From ``da.supcp.select_rank`` or ``model.rank_selection``.

    Returns
    -------
    matplotlib.figure.Figure
    """
    table = selection.log_likelihood.sortby("rank").transpose("rank", "fold")
    table = table.where(np.isfinite(table))
    ranks, gaps = table["rank"].values, (table - table.sel(rank=selection.rank)).values

    figure = style.new_figure(9, 3.5)
    left, right = figure.subplots(1, 2)
    folds = right.plot(ranks, gaps, color=style.GUIDE, linewidth=0.7)
    folds[0].set_label("each fold")
    for ax, values in ((left, table.values), (right, gaps)):
        ax.plot(ranks, values.sum(axis=1), "o-", color=style.INK, markersize=4, label="all folds")
        label = f"chosen: rank {selection.rank}"
        ax.axvline(selection.rank, color=style.INK, linestyle=":", linewidth=1, label=label)
        ax.set_xlabel("rank")
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        style.tidy(ax)
    left.set_ylabel("held-out log-likelihood")
    left.ticklabel_format(axis="y", useOffset=False, useMathText=True)
    right.set_ylabel(f"difference from rank {selection.rank}")
    right.set_yscale("symlog", linthresh=10)
    right.autoscale_view()
    style.zero_line(right)
    style.top_legend(figure, right.get_legend_handles_labels()[0])
    return figure
