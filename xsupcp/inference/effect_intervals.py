"""Bootstrap intervals for effects. A sum over components needs no matching of them."""

from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple, cast

import numpy as np
import xarray as xr

from xsupcp.blocks.machine import check_room
from xsupcp.core.results import Array
from xsupcp.inference.bootstrap_intervals import ENDS, interval
from xsupcp.inference.contrasts import Contrast, contrasts, every_covariate, score_changes
from xsupcp.inference.effects import label
from xsupcp.inference.summary import LEVEL
from xsupcp.record import Record

# The resamples' effects exist for only a run of cells at a time: this many values in all.
BATCH_VALUES = 1 << 17
# Bytes of resampled loadings that are always kept, so that any contrast can be asked for later.
MOST_KEPT = 16 << 20


class Draws(NamedTuple):
    """The resamples' parameters, in the data's units, with their components as they came."""

    loadings: list[Array]  # (resamples, rank, length) for each mode
    coefficients: Array  # (resamples, columns, rank)
    undetermined: Array  # (resamples, columns): a mask of those that a resample does not fix
    at_zero: Array | None  # as for `score_changes`
    n_free: int
    n_units: int
    freedom: Array  # of each column

    def ends(self, chosen: list[Contrast]) -> Array:
        """The `ENDS` of each contrast at each cell, (contrasts, 3, cells)."""
        shape = [each.shape[-1] for each in self.loadings]
        n_cells, (n, _, rank) = int(np.prod(shape)), self.coefficients.shape
        advice = "Ask for fewer covariates, with effects_of"
        check_room(f"The intervals of {len(chosen):,} effects", 48 * len(chosen) * n_cells, advice)
        uses = np.array([each.after != each.before for each in chosen])
        scores = score_changes(chosen, self.coefficients, self.at_zero)
        scores[self.undetermined @ uses.T] = np.nan
        freedom = np.where(uses, self.freedom, self.n_free).min(axis=1, keepdims=True)
        found = np.empty((len(chosen), len(ENDS), n_cells))
        size = max(BATCH_VALUES // (n * max(len(chosen), rank)), 16)
        for start in range(0, n_cells, size):
            places = np.unravel_index(np.arange(start, min(start + size, n_cells)), shape)
            patterns = np.prod([v[..., i] for v, i in zip(self.loadings, places, strict=True)], 0)
            ends = interval(scores @ patterns, self.n_free, self.n_units, freedom)
            found[..., start : start + size] = np.stack(ends, axis=1)
        return found


@dataclass(frozen=True, eq=False)
class EffectIntervals:
    """Works out intervals when they are first asked for, and remembers them."""

    record: Record
    unit: str
    draws: Draws | None
    known: dict[bytes, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, record: Record, unit: str, draws: Draws) -> "EffectIntervals":
        """A merged mode's loadings can outweigh the intervals, which are then kept instead."""
        if not record.coding.names:
            return cls(record, unit, None)
        whole, size = cls(record, unit, draws), sum(each.nbytes for each in draws.loadings)
        if size <= MOST_KEPT:
            return whole
        usual = contrasts(record, None) + contrasts(record, every_covariate(record))
        if size <= len(ENDS) * len({*map(_key, usual)}) * record.fit.parameters.mean.nbytes:
            return whole
        whole._compute(usual)
        return replace(whole, draws=None)

    def table(self, chosen: list[Contrast]) -> xr.Dataset:
        """The `ENDS`, each labelled like the effects."""
        self._compute(chosen)
        record = self.record
        parameters, variables = record.fit.parameters, {}
        gaps = [np.isnan(each).any(axis=1) for each in parameters.loadings]
        is_gap = np.isnan(parameters.mean) | reduce(np.logical_or.outer, gaps).ravel()
        for k, name in enumerate(ENDS):
            values = np.array([self.known[_key(each)][k] for each in chosen])
            values[:, is_gap] = np.nan
            variables[name] = label(record.layout, chosen, values)
        return xr.Dataset(variables, attrs={"level": LEVEL, "unit": self.unit})

    def _compute(self, chosen: list[Contrast]) -> None:
        if not (new := {_key(each): each for each in chosen if _key(each) not in self.known}):
            return
        if self.draws is None:
            raise ValueError(
                "covariates gives values, but this bootstrap's resamples were too large to keep, "
                "so it has only the effects that a name selects. Name the covariate, or lower n."
            )
        self.known.update(zip(new, self.draws.ends(list(new.values())), strict=True))


def effect_intervals_of(found: object) -> EffectIntervals:
    """Those of a `Bootstrap`, or of its `Intervals`."""
    found = found.plot._intervals if hasattr(found, "plot") else found
    if (effects := getattr(found, "of_effects", None)) is None:
        raise ValueError(
            "This bootstrap was pickled before it had intervals for effects. Run "
            "model.bootstrap(da) again."
        )
    return cast(EffectIntervals, effects)


def _key(contrast: Contrast) -> bytes:
    return np.concatenate([contrast.before, contrast.after, [contrast.step]]).tobytes()
