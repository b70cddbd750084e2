"""The keywords in `PENALTIES`: from names of modes to a `Constraint` for each mode, and back."""

from collections.abc import Mapping
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.alerts import listing
from xsupcp.core.algebra.penalties.kinds import AUTO_STRENGTHS, PENALTIES, Constraint
from xsupcp.core.problem import Problem
from xsupcp.core.results import Array
from xsupcp.labels.layout import Layout, Mode
from xsupcp.labels.modes import as_names
from xsupcp.labels.times import as_times


def constraints_for(layout: Layout, *values: Any) -> tuple[tuple[Constraint, ...], bool]:
    """A constraint for each mode or none at all, and whether the scores are non-negative.

    The `values` are those of the keywords, in the order of `PENALTIES`.
    """
    given = dict(zip(PENALTIES, values, strict=False))
    given["nonnegative"], scores = _without_samples(given["nonnegative"], layout)
    asked: dict[Mode, dict[str, float]] = {mode: {} for mode in layout.modes}
    for keyword, value in given.items():
        for mode, strength in _strengths(keyword, value, layout).items():
            if strength:
                asked[mode][keyword] = strength
    if not (scores or any(asked.values())):
        return (), False
    modes = zip(layout.modes, layout.mode_dims, strict=True)
    return tuple(_constraint(layout, mode, dims, asked[mode]) for mode, dims in modes), scores


def constraints_as_options(
    layout: Layout, problem: Problem, strengths: Array | None
) -> dict[str, Any]:
    """The keywords as a fit used them, with the strengths that it chose."""
    options: dict[str, Any] = {}
    for keyword, kind in PENALTIES.items():
        used = {}
        for index, constraint in enumerate(problem.constraints):
            if strength := constraint.asked.get(keyword):
                if strengths is not None and keyword in AUTO_STRENGTHS:
                    strength = float(strengths[index, AUTO_STRENGTHS.index(keyword)])
                used[layout.modes[index]] = strength
        options[keyword] = used if kind.has_strength else list(used)
    if problem.nonnegative_scores:
        options["nonnegative"] = [*layout.sample_dims, *options["nonnegative"]]
    return options


def _constraint(
    layout: Layout, mode: Mode, dims: tuple[str, ...], asked: dict[str, float]
) -> Constraint:
    """One mode's constraint, from the strength of each keyword that names it."""
    fields: dict[str, Any] = dict(asked)
    for keyword in asked:
        kind = PENALTIES[keyword]
        others = [other for other in asked if other not in (keyword, *kind.implies)]
        if len(dims) > 1:
            others.append("merged from several dimensions")
        if kind.solves_alone and others:
            raise ValueError(
                f"{mode!r} cannot be both {keyword} and {others[0]}. Ask for one of the two."
            )
        fields |= dict.fromkeys(kind.implies, True)
    if need_axes := [keyword for keyword in asked if PENALTIES[keyword].follows_coordinates]:
        fields["axes"] = tuple(_positions(layout, dim, need_axes[0]) for dim in dims)
    return Constraint(**fields)


def _without_samples(value: Any, layout: Layout) -> tuple[Any, bool]:
    """What `nonnegative` says of the modes, and whether it names the samples too."""
    if isinstance(value, Mapping):
        raise TypeError("nonnegative takes no strength. Pass True, 'all', or names of dimensions.")
    if isinstance(value, str) and value == "all" and value not in layout.dims:
        return True, True
    if not isinstance(names := as_names(value, layout.modes), list):
        return value, False
    modes = [name for name in names if name not in (*layout.sample_dims, layout.sample_dims)]
    return modes, len(modes) < len(names)


def _strengths(keyword: str, value: Any, layout: Layout) -> dict[Mode, float]:
    """The strength for each mode that a keyword names."""
    has_strength = PENALTIES[keyword].has_strength
    if isinstance(value, Mapping) and not has_strength:
        raise TypeError(f"{keyword} takes no strength. Pass True, or names of modes.")
    if value is None or isinstance(value, bool | np.bool_):
        value = list(layout.modes) if value else []
    if isinstance(names := as_names(value, layout.modes), list):
        value = dict.fromkeys(names)
    if not isinstance(value, Mapping):
        raise TypeError(
            f"{keyword} must be True, or name modes among {listing(layout.modes)}, not {value!r}."
            + " A strength goes in a dict, by the name of its mode." * has_strength
        )
    if unknown := [name for name in value if name not in layout.modes]:
        raise ValueError(
            f"{keyword} names {listing(unknown)}, which is not a mode. Choose from "
            f"{listing(layout.modes)}."
            + " For the scores too, pass 'all' or add the samples' dimension."
            * (keyword == "nonnegative")
        )
    if not has_strength:
        return dict.fromkeys(value, True)
    return {mode: _strength(keyword, mode, strength) for mode, strength in value.items()}


def _strength(keyword: str, mode: Mode, value: Any) -> float:
    """A checked strength, or NaN for one that is to be chosen from the data."""
    can_choose = keyword in AUTO_STRENGTHS
    if value is None or value is True or (isinstance(value, str) and value == "auto"):
        if can_choose:
            return np.nan
    elif isinstance(value, Real) and 0 <= float(value) < np.inf:
        return float(value)
    otherwise = "or None to choose it from the data" if can_choose else "given in a dict by mode"
    raise ValueError(
        f"The strength of {keyword} for {mode!r} must be a finite number from 0, {otherwise}, "
        f"not {value!r}."
    )


def _positions(layout: Layout, dim: str, option: str) -> Array:
    """Where the labels of a dimension lie on a line. Without labels, they are evenly spaced."""
    index = layout.coords.indexes.get(dim)
    if index is None:
        return np.arange(layout.sizes[dim], dtype=float)
    return on_a_line(index, dim, option)


def on_a_line(index: Any, dim: str, option: str) -> Array:
    """Numbers or times, as floats."""
    if isinstance(index, pd.IntervalIndex):
        index = index.mid
    if index.dtype == object and all(isinstance(v, date) or hasattr(v, "calendar") for v in index):
        index = as_times(index, f"{option}: {dim!r}")
    if hasattr(index, "asi8") and index.asi8 is not None:  # dates, durations, periods and cftime
        ticks = np.asarray(index.asi8)
        if not index.hasnans:
            return (ticks - ticks.min()).astype(float)
    elif index.dtype.kind in "iuf" and np.isfinite(values := index.to_numpy(float)).all():
        return values
    raise ValueError(
        f"{option} needs numbers or times along {dim!r}, but it has {listing(index)}. Name only "
        "the modes that lie on a line, or give this one numeric coordinates."
    )
