"""The held-out likelihood of each rank that was tried."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from xsupcp.plot import rank_selection
from xsupcp.record import RankChoice

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection(RankChoice):
    """The outcome of choosing a rank by cross-validation.

    Attributes
    ----------
    rank : int
        The chosen rank.
    log_likelihood : xarray.DataArray
        The log-likelihood of the held-out samples, with dimensions ``rank`` and ``fold``.
    """

    def __repr__(self) -> str:
        totals = self.log_likelihood.sum("fold", skipna=False)
        n_folds, best = self.log_likelihood.sizes["fold"], float(totals.max())
        lines = [
            f"<RankSelection: rank {self.rank}, from {n_folds} fold{'s' * (n_folds != 1)}>",
            f"{'rank':>6}  {'held-out log-likelihood':>23}  {'below the best':>16}",
        ]
        for rank, total in zip(totals["rank"].values, totals.values, strict=True):
            mark = "  <- chosen" if rank == self.rank else ""
            lines.append(f"{rank:>6}  {total:>23,.2f}  {best - float(total):>16,.2f}{mark}")
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """Draw the held-out log-likelihood against the rank. Needs the ``plot`` extra."""
        return rank_selection(self)
