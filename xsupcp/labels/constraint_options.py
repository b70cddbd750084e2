"""The options that constrain loadings, from names of modes to a constraint for each."""

from collections.abc import Mapping
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.core.algebra.constraints import Constraint
from xsupcp.core.problem import Problem
from xsupcp.core.results import Array
from xsupcp.labels.checks import listing
from xsupcp.labels.layout import Layout, Mode
from xsupcp.labels.times import as_times


def constraints_for(
    layout: Layout, nonnegative: Any, smooth: Any, sparse: Any, unimodal: Any
) -> tuple[tuple[Constraint, ...], bool]:
    """A constraint for each mode or none at all, and whether the scores are non-negative.

    A strength of NaN is to be chosen.
    """
    nonnegative, scores = _without_samples(nonnegative, layout)
    signs = _strengths("nonnegative", nonnegative, layout)
    bends, spreads = _strengths("smooth", smooth, layout), _strengths("sparse", sparse, layout)
    if isinstance(unimodal, Mapping):
        raise TypeError("unimodal takes no strength. Pass True, or names of modes.")
    peaks, constraints = _strengths("unimodal", unimodal, layout), []
    for mode, dims in zip(layout.modes, layout.mode_dims, strict=True):
        bend, spread, has_peak = bends.get(mode, 0.0), spreads.get(mode, 0.0), mode in peaks
        if has_peak and (bend or spread or len(dims) > 1):
            other = "smooth" if bend else "sparse" if spread else "merged from several dimensions"
            raise ValueError(
                f"{mode!r} cannot be both unimodal and {other}. Ask for one of the two."
            )
        option = "unimodal" if has_peak else "smooth"
        axes = tuple(_positions(layout, dim, option) for dim in dims) if bend or has_peak else ()
        constraints.append(Constraint(mode in signs or has_peak, bend, spread, axes, has_peak))
    is_asked = scores or any(each.nonnegative or each.smooth or each.sparse for each in constraints)
    return tuple(constraints) if is_asked else (), scores


def named(layout: Layout, problem: Problem, strengths: Array | None) -> dict[str, Any]:
    """The options as a fit used them, with the strengths that it chose."""
    if not (constraints := problem.constraints):
        return {"nonnegative": [], "smooth": {}, "sparse": {}, "unimodal": []}
    asked = np.array([[each.smooth, each.sparse] for each in constraints])
    used = asked if strengths is None else strengths
    options: dict[str, Any] = {
        name: {m: float(used[k, j]) for k, m in enumerate(layout.modes) if asked[k, j]}
        for j, name in enumerate(["smooth", "sparse"])
    }
    pairs = list(zip(layout.modes, constraints, strict=True))
    options["unimodal"] = [mode for mode, each in pairs if each.unimodal]
    modes = [mode for mode, each in pairs if each.nonnegative]
    return {"nonnegative": [*layout.sample_dims * problem.nonnegative_scores, *modes]} | options


def _without_samples(value: Any, layout: Layout) -> tuple[Any, bool]:
    """What `nonnegative` says of the modes, and whether it names the samples too."""
    if isinstance(value, Mapping):
        raise TypeError("nonnegative takes no strength. Pass True, 'all', or names of dimensions.")
    if isinstance(value, str):
        if value == "all" and value not in layout.dims:
            return True, True
        value = [value]
    if not isinstance(value, list | tuple | set) or value in layout.modes:
        return value, False
    modes = [name for name in value if name not in (*layout.sample_dims, layout.sample_dims)]
    return modes, len(modes) < len(value)


def _strengths(option: str, value: Any, layout: Layout) -> dict[Mode, float]:
    if value is None or isinstance(value, bool | np.bool_):
        return dict.fromkeys(layout.modes, np.nan) if value else {}
    if isinstance(value, str) or (isinstance(value, tuple) and value in layout.modes):
        value = [value]
    if isinstance(value, list | tuple | set):
        value = {tuple(name) if isinstance(name, list) else name: None for name in value}
    if not isinstance(value, Mapping):
        raise TypeError(
            f"{option} must be True, or name modes among {listing(layout.modes)}, not {value!r}."
            + " A strength goes in a dict, by the name of its mode."
            * (option in ("smooth", "sparse"))
        )
    if unknown := [name for name in value if name not in layout.modes]:
        raise ValueError(
            f"{option} names {listing(unknown)}, which is not a mode. Choose from "
            f"{listing(layout.modes)}."
            + " For the scores too, pass 'all' or add the samples' dimension."
            * (option == "nonnegative")
        )
    return {name: _strength(option, name, strength) for name, strength in value.items()}


def _strength(option: str, mode: Mode, value: Any) -> float:
    if value is None or value is True or (isinstance(value, str) and value == "auto"):
        return np.nan
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise ValueError(
            f"The strength of {option} for {mode!r} must be a finite number from 0, or None to "
            f"choose it from the data, not {value!r}."
        )
    return float(value)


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
