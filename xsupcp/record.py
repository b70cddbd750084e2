"""The state of a fitted model: plain arrays, and the layout that labels them."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.blocks.bands import Chunks
from xsupcp.core.algebra.likelihood import JITTER
from xsupcp.core.algebra.rescaling import whitened
from xsupcp.core.noise import Noise
from xsupcp.core.results import Array, Fit
from xsupcp.covariates.coding import Coding
from xsupcp.labels.layout import Layout

# Two loadings count as the same from this Tucker congruence. Usual cut-offs are 0.85 to 0.95.
MIN_CONGRUENCE = 0.9


@dataclass(frozen=True, eq=False, repr=False)
class RankChoice:
    """The chosen rank and its evidence. `xsupcp.RankSelection` shows it."""

    rank: int
    log_likelihood: xr.DataArray
    criterion: str = "likelihood"
    replication: xr.DataArray | None = None
    note: str = ""
    prediction_error: xr.DataArray | None = None

    def __post_init__(self) -> None:
        if self.prediction_error is None:
            # The saved format stores vars(self) and has no such key. The class default remains.
            object.__delattr__(self, "prediction_error")
        tables = {"log_likelihood": "fold", "replication": "split", "prediction_error": "fold"}
        for name, dim in tables.items():
            if (table := getattr(self, name)) is not None:
                table = table.transpose("rank", dim).copy(deep=True).load()
                table.values.setflags(write=False)
                object.__setattr__(self, name, table)
        object.__setattr__(self, "rank", int(self.rank))

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, since pickle makes arrays writeable again.
        return type(self), tuple(vars(self).values())


@dataclass(frozen=True, eq=False)
class Record:
    """The state that a model shows, prints and saves. Its arrays are read-only."""

    layout: Layout
    coding: Coding
    design: Array  # the training covariates, not centred, and NaN for a sample that lacked one
    fit: Fit
    options: Mapping[str, Any]
    n_passes: int
    chunks: Chunks | None  # of the (samples, *feature_shape) training array, if it was lazy
    rank_selection: RankChoice | None
    replication: Array | None = None  # of each component, if the choice of rank measured it
    noise: Noise | None = None  # if it is uneven

    def __post_init__(self) -> None:
        # Copy the design, which may be the caller's array. The fit is large and not shared.
        object.__setattr__(self, "design", _read_only(np.array(self.design)))
        object.__setattr__(self, "fit", _read_only(self.fit))
        object.__setattr__(self, "replication", _read_only(self.replication))
        object.__setattr__(self, "options", copy.deepcopy(dict(self.options)))

    @property
    def whitened(self) -> "Record":
        """The model of the data over its noise's standard deviation, as reads need it."""
        return self._whitened()[0]

    @property
    def score_scale(self) -> Array:
        """For each component, the factor from these scores to those of `whitened`."""
        return self._whitened()[1]

    def _whitened(self) -> "tuple[Record, Array]":
        fit, growth = self.fit, np.ones(self.fit.parameters.rank)
        if self.noise is not None:
            fit, growth = whitened(fit, self.noise)
        if self.options.get("least_squares") and not fit.parameters.factor_covariance.any():
            # Under a nearly flat prior, the expected scores are the least-squares scores.
            flat = np.eye(len(growth)) * fit.parameters.noise_variance / JITTER
            fit = replace(fit, parameters=replace(fit.parameters, factor_covariance=flat))
        return (self if fit is self.fit else replace(self, fit=fit, noise=None)), growth

    @property
    def whole_chunks(self) -> Chunks | None:
        """The chunks of the training data, with an axis for each sample dimension."""
        return self.layout.whole_chunks(self.chunks)

    @property
    def observed_design(self) -> Array:
        """The covariates of the training samples that had data."""
        return self.fit.observed(self.design)

    @property
    def has_data(self) -> Array:
        """True for each training sample that had data."""
        rows = np.arange(len(self.design))
        return np.isin(rows, self.fit.observed(rows))

    @property
    def unobserved(self) -> Array:
        """A flat mask of the cells that no training sample had."""
        mean, packed = self.fit.parameters.mean, self.fit.parameters.unobserved
        return np.isnan(mean) if packed is None else np.unpackbits(packed, count=mean.size) > 0

    @property
    def mask(self) -> Array | None:
        """Each cell's weight after whitening, or 0 if never observed. None if all are 1."""
        noise, seen = self.fit.parameters.noise, ~self.unobserved
        if noise is not None and noise.whitening.weights is not None:
            return noise.whitening.weights * seen
        return None if seen.all() else seen.astype(float)

    @property
    def serial(self) -> Any:
        """The option ``serial``, with its default for older models."""
        return self.options.get("serial", "auto")

    @property
    def drops_incomplete(self) -> bool:
        """Whether samples may lack covariates."""
        return self.options.get("on_missing") == "drop"

    def __reduce__(self) -> tuple[Any, ...]:
        # As in `RankChoice`.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))


def _read_only(value: Any) -> Any:
    """`value` with read-only views of its arrays, within tuples and dataclasses too."""
    if isinstance(value, np.ndarray):
        view = value.view() if value.ndim < 2 else np.ascontiguousarray(value).view()
        view.setflags(write=False)
        return view
    if type(value) is tuple:
        return tuple(_read_only(item) for item in value)
    if is_dataclass(value) and not isinstance(value, type | Noise):
        return replace(value, **{f.name: _read_only(getattr(value, f.name)) for f in fields(value)})
    return value
