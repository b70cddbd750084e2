"""The result of a bootstrap."""

from dataclasses import dataclass
from typing import Any, Self

import xarray as xr

from xsupcp.inference.bootstrap import Intervals
from xsupcp.inference.contrasts import Changes, contrasts
from xsupcp.inference.effect_intervals import Draws, EffectIntervals, effect_intervals_of
from xsupcp.labels.layout import Mode
from xsupcp.model.pickling import Picklable
from xsupcp.plot import Plots


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Picklable):
    """95% intervals for a model's parameters, from ``model.bootstrap``.

    Attributes
    ----------
    loadings : dict of xarray.Dataset
        For each mode: ``estimate``, ``lower``, ``upper`` and ``std_error``, labelled as the model's
        loadings are. Each interval holds for its own position, not for the whole curve. A Dataset's
        variables also have ``standardized_lower`` and ``standardized_upper``, which the plots
        draw: those of the loadings over each variable's noise, at unit length.
    coefficients : xarray.Dataset
        The same, along ``covariate`` and ``component``.
    stability : xarray.DataArray
        The share of resamples in which each component came back, with a congruence of 0.8 in every
        mode. Below 0.9 it is too unstable to interpret.
    n : int
        The number of resamples.
    unit : str
        What was resampled: "sample", or the name of the groups.
    plot
        As ``model.plot``, with these intervals in ``loadings``, ``coefficients``, ``overview``
        and ``effects``.
    """

    loadings: dict[Mode, xr.Dataset]
    coefficients: xr.Dataset
    stability: xr.DataArray
    n: int
    unit: str
    plot: Plots

    @property
    def effects(self) -> xr.Dataset:
        """``lower``, ``upper`` and ``std_error``, each shaped like ``model.effects()``.

        They need no matching of components, so they also serve where `stability` is low. Each
        interval holds for its own cell, and for the part of an effect that this rank can express.
        """
        return self.effects_of(None)

    def effects_of(self, covariates: Changes) -> xr.Dataset:
        """As `effects`, but for ``model.effects(covariates)``: a spline or an interaction."""
        intervals = effect_intervals_of(self)
        return intervals.table(contrasts(intervals.record, covariates))

    @classmethod
    def _of(cls, model: Any, found: Intervals) -> Self:
        return cls(*found[:5], plot=Plots(model, found))

    def _to_state(self) -> dict[str, Any]:
        intervals = (self.loadings, self.coefficients, self.stability, self.n, self.unit)
        state = {"model": self.plot._model, "intervals": intervals}
        if effects := getattr(self.plot._intervals, "of_effects", None):
            state["effects"] = effects.draws and tuple(effects.draws), effects.known
        return state

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        model, found = state["model"], Intervals(*state["intervals"])
        if "effects" in state:
            draws, known = state["effects"]
            effects = EffectIntervals(model._record, found.unit, draws and Draws(*draws), known)
            found = found._replace(of_effects=effects)
        return cls._of(model, found)

    def __repr__(self) -> str:
        shares = ", ".join(f"{share:.0%}" for share in self.stability.values)
        return (
            f"<Bootstrap: 95% intervals from {self.n:,} resamples by {self.unit}>\n"
            f"loadings   {', '.join(map(str, self.loadings))}\n"
            f"stability  {shares}"
        )
