"""The options of a fit, checked before any data is read."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, Literal

import numpy as np
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.arguments import check_count, check_progress
from xsupcp.blocks.scheduler import parse_bytes
from xsupcp.core.algebra.likelihood import Covariance
from xsupcp.core.algebra.penalties.kinds import PENALTIES
from xsupcp.core.fitting.conventions import Order, Sign
from xsupcp.core.problem import Problem
from xsupcp.core.results import Array
from xsupcp.covariates.selection import named_coordinates
from xsupcp.covariates.tables import Covariates
from xsupcp.inputs import Inputs, prepare, variables_named
from xsupcp.labels.constraint_options import constraints_for
from xsupcp.labels.long_table import LongTable
from xsupcp.labels.noise_options import DatasetNoise, noise_for, noise_names, weights_on
from xsupcp.labels.samples import groups
from xsupcp.labels.variables import VARIABLE, Data, stacked
from xsupcp.labels.warm_start import loadings_on
from xsupcp.model.cp import CPModel
from xsupcp.model.supcp import SupCPModel
from xsupcp.storage.place import Place, place_at

RandomState = int | np.random.Generator | None

# Calls beyond these limits are refused. Each is a round number far above real use.
MOST_COMPONENTS = 2000  # bounds the rank × rank matrices of each start
MOST_STARTS = 10_000  # bounds the memory and time of a search
MOST_FITS = 2000  # bounds the folds or halves that one call fits
MOST_ANNEALING = 1_000_000  # bounds the iterations before convergence is first tested

_CHOICES = {
    "on_missing": ("raise", "drop"),
    "covariance": ("diagonal", "full", "zero"),
    "method": ("auto", "em"),
    "init": ("auto", "random", "cp"),
    "order": ("total", "residual", "covariates"),
    "sign": ("sum", "first"),
}


@dataclass(frozen=True)
class Options:
    """The keyword arguments of ``da.supcp.fit``, which describes them."""

    formula: str | None = None
    on_missing: Literal["raise", "drop"] = "raise"
    modes: Any = None
    groups: str | None = None
    serial: str | Literal[False] = "auto"
    center: bool = True
    covariance: Covariance = "diagonal"
    method: Literal["auto", "em"] = "auto"
    init: Any = "auto"
    n_starts: int | Literal["auto"] = "auto"
    anneal: int = 0
    max_iter: int = Problem.max_iter
    tol: float | Literal["auto"] = "auto"
    ridge: float | Literal["auto"] = "auto"
    order: Order = "total"
    sign: Sign = "sum"
    penalties: Mapping[str, Any] = field(default_factory=dict)  # by their keywords in `PENALTIES`
    noise: Any = None
    weights: Any = field(default=None, repr=False)
    memory_limit: int | str | None = None
    # These two may hold credentials, so they are never printed.
    checkpoint: str | os.PathLike[str] | None = field(default=None, repr=False)
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    progress: bool | Literal["auto"] = "auto"
    random_state: RandomState = 0

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        """From keywords as `fit` takes them."""
        known = [each.name for each in fields(cls)]
        place = known.index("penalties")
        known[place : place + 1] = PENALTIES
        if unknown := [name for name in given if name not in known]:
            raise TypeError(f"Unknown option {unknown[0]!r}. The options are {', '.join(known)}.")
        others = dict(given)
        penalties = {keyword: others.pop(keyword, False) for keyword in PENALTIES}
        return cls(**others, penalties=penalties)

    def __post_init__(self) -> None:
        if isinstance(self.init, CPModel):
            object.__setattr__(self, "init", self.init._model)
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if name == "init" and isinstance(value, SupCPModel):
                continue
            if not (isinstance(value, str) and value in choices):
                model = " or a fitted model" * (name == "init")
                raise ValueError(f"{name} must be one of {list(choices)}{model}, not {value!r}.")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise TypeError(
                f"checkpoint must be a path or a URL, not {type(self.checkpoint).__name__}."
            )
        self.checkpoint_place()
        if not isinstance(self.groups, str | None):
            raise TypeError(
                f"groups must name a coordinate or a sample dimension, not a "
                f"{type(self.groups).__name__}. Attach the values with da.assign_coords."
            )
        if self.serial is not False and not isinstance(self.serial, str):
            raise TypeError(
                f"serial must name a coordinate along the samples, or be 'auto' or False, not "
                f"{self.serial!r}."
            )
        self.memory_bytes()
        if not isinstance(self.center, bool | np.bool_):
            raise TypeError(f"center must be True or False, not {self.center!r}.")
        check_progress(self.progress)
        if not is_auto(self.n_starts):
            check_count("n_starts", self.n_starts, 1, " or 'auto'", MOST_STARTS)
        check_count("max_iter", self.max_iter, 1)
        check_count("anneal", self.anneal, 0, most=MOST_ANNEALING)
        if self.method == "em" and self.anneal >= self.max_iter:
            raise ValueError(
                f"anneal={self.anneal} leaves no iterations to converge. Raise max_iter."
            )
        _check_amount("tol", self.tol)
        _check_amount("ridge", self.ridge)
        if not isinstance(self.random_state, np.random.Generator | None):
            check_count("random_state", self.random_state, 0, ", a numpy Generator or None")

    def check_for_many_fits(self, call: str) -> None:
        """Refuse the options that belong to a single fit."""
        if self.checkpoint is not None:
            raise ValueError(f"{call} cannot resume from a checkpoint. Leave checkpoint out.")
        if isinstance(self.init, SupCPModel):
            raise ValueError(
                "init cannot be a model here: fits that start from one model agree too easily. "
                "Leave it out."
            )

    def checkpoint_place(self) -> Place | None:
        """Where `checkpoint` and `storage_options` lead."""
        if self.checkpoint is not None:
            return place_at(self.checkpoint, "checkpoint", self.storage_options)
        if self.storage_options not in (None, {}):
            raise ValueError(
                "storage_options is for a checkpoint at a URL, but there is no checkpoint. Leave "
                "it out: the data's own options go to the call that opens it, such as xr.open_zarr."
            )
        return None

    def memory_bytes(self) -> int | None:
        """`memory_limit` as a number."""
        if self.memory_limit is None:
            return None
        with suppress(AttributeError, OverflowError, TypeError, ValueError):
            text = str(self.memory_limit)
            # Without a digit, parse_bytes would read "GiB" as "1GiB".
            if any(map(str.isdigit, text)) and (count := parse_bytes(text)) > 0:
                return int(count)
        raise ValueError(
            f"memory_limit must be a number of bytes or a size like '2GiB', "
            f"not {self.memory_limit!r}."
        )

    def inputs(self, data: Data, covariates: Covariates, sample_dim: Any) -> Inputs:
        """The data and its covariates, taken in as the options say."""
        modes, long = self.modes, self._long_table(data, sample_dim)
        if isinstance(data, xr.Dataset):
            named = [*variables_named(covariates, self.formula), self.groups]
            if long:
                weights = [self.weights] if isinstance(self.weights, str) else []
                data = stacked(data, [*named, self.serial, *long, *weights], [long.rows])
            else:
                data = stacked(data, named, np.atleast_1d(sample_dim).tolist())
            if isinstance(modes, list | tuple) and not any(VARIABLE in np.ravel(m) for m in modes):
                modes = [*modes, VARIABLE]
        if long:
            is_named = named_coordinates(covariates) is not None
            needed = variables_named(covariates, self.formula) if is_named else []
            table, data = data, long.grid(data, [*needed, self.groups, self.serial])
            if isinstance(self.weights, str) and self.weights in {*table.coords} - {*data.coords}:
                raise ValueError(
                    f"weights={self.weights!r} differs between rows with the same {long.time!r}, "
                    "but all subjects share their weights. Give one for each time, or leave it out."
                )
        return prepare(
            data,
            covariates,
            sample_dim,
            center=bool(self.center),
            modes=modes,
            memory=self.memory_bytes(),
            formula=self.formula,
            allow_missing=self.on_missing == "drop",
        )

    def _long_table(self, data: Data, sample_dim: Any) -> LongTable | None:
        """The names in a long table, if `sample_dim` and `smooth` both lie along its rows."""
        subjects, smooth = (
            list(each) if isinstance(each, list | tuple | set | Mapping) else [each]
            for each in (sample_dim, self.penalties.get("smooth"))
        )
        smooth = [name for name in smooth if isinstance(name, str)]
        if long := LongTable.find(data, subjects, smooth):
            return long
        known = data.variables if isinstance(data, xr.Dataset) else getattr(data, "coords", {})
        for name in subjects if sample_dim is not None else smooth:
            if (
                isinstance(name, str)
                and name in known
                and name not in data.dims
                and known[name].ndim == 1
            ):
                argument = "smooth" if sample_dim is None else "sample_dim"
                raise ValueError(
                    f"{argument}={name!r} is not a dimension of da, but lies along "
                    f"{known[name].dims[0]!r}. Choose from {listing(data.dims)}. For a long table, "
                    "name the subjects in sample_dim and the times in smooth: both must lie along "
                    "its rows."
                )
        return None

    def problem(self, inputs: Inputs) -> Problem:
        """The options as the solvers take them. This draws the seed."""
        layout, seed = inputs.layout, self.random_state
        if self.covariance == "zero" and inputs.design.shape[1] == 0:
            raise ValueError(
                "covariance='zero' takes the scores from the covariates alone, but there are none. "
                "Pass covariates, or another covariance."
            )
        asked = (self.penalties.get(keyword) for keyword in PENALTIES)
        constraints, scores = constraints_for(layout, *asked)
        for name in ("covariance", "method", "anneal") if scores else ():
            if (value := getattr(self, name)) != getattr(Options, name):
                raise ValueError(
                    f"{name}={value!r} does not work with non-negative scores. Leave it out, or "
                    "pass nonnegative=True for the loadings alone."
                )
        is_warm = isinstance(self.init, SupCPModel)
        is_of_dataset = isinstance(self.noise, DatasetNoise)
        if isinstance(seed, np.random.Generator | None):
            seed = int(np.random.default_rng(seed).integers(1 << 62))
        return Problem(
            layout.mode_shape,
            inputs.design,
            center=bool(self.center),
            covariance=self.covariance,
            method=self.method,
            init=loadings_on(layout, self.init.loadings) if is_warm else self.init,
            n_starts=None if is_auto(self.n_starts) else int(self.n_starts),
            anneal=int(self.anneal),
            max_iter=int(self.max_iter),
            tol=Problem.tol if is_auto(self.tol) else float(self.tol),
            may_stop_early=is_auto(self.tol) and self.method != "em",
            ridge=0.0 if is_auto(self.ridge) else float(self.ridge),
            chooses_ridge=is_auto(self.ridge) and self.method != "em",
            seed=int(seed),
            constraints=constraints,
            nonnegative_scores=scores,
            noise=noise_for(
                layout, noise_names(layout, self.noise), weights_on(layout, self.weights)
            ),
            groups=self._group_labels(inputs),
            even_noise_advice="pass noise=None" if is_of_dataset else Problem.even_noise_advice,
        )

    def _group_labels(self, inputs: Inputs) -> Array | None:
        if self.groups is None:
            return None
        labels = groups(inputs.layout, self.groups)
        if not labels.any():
            raise ValueError(
                f"groups={self.groups!r} has one value, so no two samples would be independent. "
                "Name a coordinate that tells the units apart, such as patients."
            )
        return labels

    def recorded(self, problem: Problem) -> dict[str, Any]:
        """What a model remembers of how it was fitted, in plain values."""
        return {
            "center": problem.center,
            "covariance": self.covariance,
            "method": self.method,
            "init": self.init if isinstance(self.init, str) else "model",
            "n_starts": problem.n_starts or "auto",
            "anneal": problem.anneal,
            "max_iter": problem.max_iter,
            "tol": problem.tol,
            "ridge": "auto" if problem.chooses_ridge else problem.ridge,
            "order": self.order,
            "sign": self.sign,
            "random_state": problem.seed,
        }


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _check_amount(name: str, value: Any) -> None:
    if is_auto(value):
        return
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number or 'auto', not {value!r}.")
    if not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value!r}.")


def check_ranks(ranks: Any, least: int = 0) -> list[int]:
    """The ranks to try, in rising order."""
    if isinstance(ranks, str) or not isinstance(ranks, Iterable):
        raise TypeError(f"ranks must list the ranks to try, such as range(1, 8), not {ranks!r}.")
    checked = {check_count("Each of ranks", rank, least, most=MOST_COMPONENTS) for rank in ranks}
    if not checked:
        raise ValueError("ranks is empty. List the ranks to try.")
    return sorted(checked)
