"""The evidence for each rank that was tried."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import xarray as xr
from xarray.plot.accessor import DatasetPlotAccessor

from xsupcp import plot
from xsupcp.model.pickling import Picklable
from xsupcp.plot.canvas import Panels
from xsupcp.record import RankChoice

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection(RankChoice, Picklable):
    """The outcome of choosing a rank.

    Attributes
    ----------
    rank : int
        The chosen rank.
    log_likelihood : xarray.DataArray
        The log-likelihood of the held-out samples, with dimensions ``rank`` and ``fold``. Under
        replication, a fold is the second half of a split, scored by the fit to its first.
    criterion : {"likelihood", "replication", "prediction"}
        The rule that decided.
    replication : xarray.DataArray or None
        The lowest congruence between two halves, over components and modes, along ``rank`` and
        ``split``. It is NaN in the splits that were not needed.
    note : str
        Why that rule decided, and on which samples if not all.
    prediction_error : xarray.DataArray or None
        If that decided, the squared error of held-out covariates, along ``rank`` and ``fold``. Its
        sum over the folds is a share of their variance: 0 is perfect, and their mean gets about 1.
    """

    def __repr__(self) -> str:
        totals = self.log_likelihood.sum("fold", skipna=False)
        n_folds, best = self.log_likelihood.sizes["fold"], float(totals.max())
        folds = f"{n_folds} fold{'s' * (n_folds != 1)}"
        if self.prediction_error is not None:
            basis, name = f"by prediction in {folds}", "prediction error"
            errors = self.prediction_error.sum("fold", skipna=False)
            column = [f"{error:#.4g}" for error in errors.values]
        elif self.replication is None:
            basis, name = f"from {folds}", "below the best"
            column = [f"{best - float(total):,.2f}" for total in totals.values]
        else:
            basis, name = "by replication in halves", "congruence"
            column = [f"{value:.2f}" for value in self.replication.median("split").values]
        lines = [
            f"<RankSelection: rank {self.rank}, {basis}>",
            f"{'rank':>6}  {'held-out log-likelihood':>23}  {name:>16}",
        ]
        for rank, total, text in zip(totals["rank"].values, totals.values, column, strict=True):
            mark = "  <- chosen" if rank == self.rank else ""
            lines.append(f"{rank:>6}  {total:>23,.2f}  {text:>16}{mark}")
        return "\n".join(lines)

    def plot(self, *, ax: Panels = None) -> "Figure":
        """Draw the criterion against the rank. Needs the ``plot`` extra.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or two of them, optional
            Where to draw. One gets the criterion that decided.
        """
        return plot.rank_selection(self, ax=ax)


class _TablePlots(DatasetPlotAccessor):
    def __call__(self, *, ax: Panels = None) -> "Figure":  # type: ignore[override]
        return plot.compare_ranks(self._ds, ax=ax)


class RankTable(Picklable, xr.Dataset):
    """The Dataset of ``da.supcp.compare_ranks``, for which ``plot()`` has a meaning."""

    # Older pickles name this class by its module, so it must stay importable from here.
    __slots__ = ()
    plot = property(_TablePlots)

    def _to_state(self) -> dict[str, Any]:
        return {"table": _as_class(xr.Dataset, self)}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return _as_class(cls, state["table"])


def _as_class(cls: type[xr.Dataset], table: xr.Dataset) -> Any:
    found = cls(table.data_vars, table.coords, table.attrs)
    found.encoding = table.encoding
    return found
