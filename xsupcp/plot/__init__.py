"""Figures of a fit, drawn from its labelled arrays. Matplotlib is imported on first use."""

from xsupcp.plot.halves import split_half
from xsupcp.plot.plots import CPPlots, Plots
from xsupcp.plot.ranks import compare_ranks, rank_selection

__all__ = ["CPPlots", "Plots", "compare_ranks", "rank_selection", "split_half"]
