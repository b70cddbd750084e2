"""Which two samples an effect compares: a row of the design before a change, and one after it."""

import ast
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.core.results import Array
from xsupcp.covariates.formula.expressions import variable_name
from xsupcp.covariates.formula.factors import Factor
from xsupcp.inputs import prepare_covariates
from xsupcp.record import Record

Changes = str | Iterable[str] | Mapping[str, Any] | None

# Where a curved effect is shown, and where a number is held while it modifies another's effect.
ALONG_CURVE, LOW_AND_HIGH = (0.1, 0.3, 0.5, 0.7, 0.9), (0.1, 0.9)
# Transforms whose first column is a straight line in their argument.
_LINEAR_FIRST = ("poly(", "center(", "scale(", "standardize(")


class Contrast(NamedTuple):
    """The prediction `after`, less that `before`, over `step`."""

    name: str
    title: str  # for a plot
    term: str  # the effects of one term have the same units
    before: Array
    after: Array
    step: float = 1.0


def contrasts(record: Record, changes: Changes) -> list[Contrast]:
    """One for each column of the design, or those that `changes` asks for."""
    coding = record.coding
    if not coding.names:
        raise ValueError("This model has no covariates, so it has no effects. Fit it with some.")
    if changes is None:
        return _of_columns(record, range(len(coding.names)))
    if isinstance(changes, Mapping):
        return _between(record, changes)
    if isinstance(changes, pd.DataFrame) or not isinstance(changes, Iterable):
        raise TypeError(
            "covariates must be a name, a list of names, or a dict of values to compare such as "
            f"{{'age': [40, 60]}}, not a {type(changes).__name__}."
        )
    found = []
    names = changes if isinstance(changes, str) or hasattr(changes, "shape") else list(changes)
    for name in np.ravel(np.asarray(names, dtype=object)).tolist():
        if name in coding.covariates:
            found += _of_covariate(record, name)
        elif name in coding.names:
            found += _of_columns(record, [coding.names.index(name)])
        elif name in coding.term_columns:
            found += _of_columns(record, coding.term_columns[name])
        else:
            raise ValueError(
                f"covariates has {name!r}, which the model was not fitted on. Choose from "
                f"{listing(coding.covariates)}, or from the columns {listing(coding.names)}."
            )
    if not found:
        raise ValueError(f"covariates is empty. Choose from {listing(coding.covariates)}.")
    return list({each.name: each for each in found}.values())


def every_covariate(record: Record) -> tuple[str, ...]:
    """The names that show all of a model's effects, each in the way that suits it."""
    return record.coding.covariates or record.coding.names


def score_changes(
    chosen: list[Contrast], coefficients: Array, at_zero: Array | None = None
) -> Array:
    """What each contrast does to the scores, (..., contrasts, rank).

    Scores that are cut off at zero need their values `at_zero` in the design, (..., 1, rank).
    """
    before, after = (np.array([getattr(c, end) for c in chosen]) for end in ("before", "after"))
    steps = np.array([[each.step] for each in chosen])
    if at_zero is None:
        return ((after - before) / steps) @ coefficients
    start = at_zero + before @ coefficients
    # The difference of the two cut scores, without the rounding of a subtraction where none is cut.
    change = (after - before) @ coefficients
    return np.maximum(change + np.minimum(start, 0), -np.maximum(start, 0)) / steps


def _of_columns(record: Record, columns: Iterable[int]) -> list[Contrast]:
    """A level goes from its reference, and a number up from its mean. The rest stay at theirs."""
    coding, design, found = record.coding, record.observed_design, []
    mean, is_dummy = design.mean(axis=0), ((design == 0) | (design == 1)).all(axis=0)
    terms = {int(j): (term, own) for term, own in coding.term_columns.items() for j in own}
    references = coding.references
    for j in columns:
        name, (term, siblings), before = coding.names[j], terms[j], mean.copy()
        title, step = name, 1.0
        if is_dummy[siblings].all():
            before[siblings] = 0
            if term in references:
                title = f"{term}: {name[len(term) + 1 : -1]} vs {references[term]}"
        else:
            title, step = _per_unit(record, name), _step(record, design[:, j])
        after = before.copy()
        after[j] += step
        found.append(Contrast(name, title, term, before, after, after[j] - before[j] or step))
    return found


def _step(record: Record, values: Array) -> float:
    """One unit, unless the scores are cut off and that would go beyond the data."""
    reach = float(values.max() - values.mean())
    return reach if record.fit.parameters.nonnegative and 0 < reach < 1 else 1.0


def _per_unit(record: Record, name: str) -> str:
    coords = record.layout.coords
    attrs = coords[name].attrs if record.coding.from_coords and name in coords.variables else {}
    if name.endswith("[days]"):
        return f"{name.removesuffix('[days]')}: per day"
    return f"{attrs.get('long_name', name)}: per {attrs.get('units') or 'unit'}"


def _of_covariate(record: Record, name: str) -> list[Contrast]:
    """Its columns if each means something alone, and otherwise comparisons of its values."""
    coding = record.coding
    if coding.formula is None:
        levels = coding.categories.get(name, ())
        if len(levels) > 1 and name not in coding.references:
            return _between(record, {name: levels})
        return _of_columns(record, coding.term_columns.get(name, ()))
    reads = [factor.variables for factor in coding.factors]
    products = [p for p in coding.products if any(name in reads[i] for i, _ in p)]
    terms = dict.fromkeys(coding.term_name(product) for product in products)
    columns = [j for term in terms for j in coding.term_columns.get(term, ())]
    partners = dict.fromkeys(v for p in products for i, _ in p for v in reads[i] if v != name)
    is_plain = len(columns) == 1 or (len(terms) == 1 and terms.keys() <= coding.references.keys())
    values = _typical_values(record, name, ALONG_CURVE)
    if (is_plain and not partners) or len(values) < 2:
        return _of_columns(record, columns)
    held = {v: some for v in partners if (some := _typical_values(record, v, LOW_AND_HIGH))}
    own = _factors(record, name)
    if [(f.label, f.levels, f.time_codings) for f in own] == [(name, None, {})]:
        mean, step = coding.means[name], _step(record, np.array(values, float))
        if set(values) != {0, 1}:
            return _between(record, {name: [mean, mean + step]} | held, step)
    return _between(record, {name: values} | held)


def _factors(record: Record, name: str) -> list[Factor]:
    return [factor for factor in record.coding.factors if name in factor.variables]


def _typical_values(record: Record, name: str, quantiles: tuple[float, ...]) -> list[Any]:
    """A covariate's levels, or some typical values. Empty if the model has not kept them."""
    coding, coords, factors = record.coding, record.layout.coords, _factors(record, name)
    for factor in factors:
        if factor.levels and factor.covariate == name:
            return list(factor.levels)
    values: Any
    if name in coding.names:
        values = record.observed_design[:, coding.names.index(name)]
    elif coding.from_coords and name.partition(".")[0] in coords.variables:
        coordinate = coords[name]
        values = coordinate.to_index() if coordinate.ndim == 1 else coordinate.values.ravel()
    else:
        values = _decoded(record, name)
    index = pd.Index(values).dropna().sort_values()
    if index.nunique() <= len(quantiles) or index.inferred_type in ("string", "categorical"):
        return list(index.unique())
    picked = index[np.round(np.multiply(quantiles, len(index) - 1)).astype(int)]
    if picked.nunique() < 2:
        picked = index[[0, -1]]
    if picked.dtype.kind == "f":  # Round figures make better labels.
        digits = 1 - int(np.floor(np.log10(picked[-1] - picked[0])))
        picked = pd.Index(np.round(picked.to_numpy(float), digits).clip(index[0], index[-1]))
    return list(picked.unique())


def _decoded(record: Record, name: str) -> Array:
    """Values of a table's number, which the model has kept only as the formula coded it."""
    coding, design = record.coding, record.observed_design
    for factor in _factors(record, name):
        node = factor.expression
        if factor.time_codings or not _is_call_on(node, name):
            continue
        state = factor.state.get(ast.unparse(node), {})
        if "lower_bound" in state:  # a spline
            return np.linspace(state["lower_bound"], state["upper_bound"], 101)
        if factor.label in coding.term_columns and factor.label.startswith(_LINEAR_FIRST):
            mean, column = coding.means[name], coding.term_columns[factor.label][0]
            ends = np.array([mean, mean + (abs(mean) or 1)])
            low, high = factor.encode({name: ends}, pd.RangeIndex(2), {})[:, 0]
            values = mean + (design[:, column] - low) / (high - low) * np.ptp(ends)
            return np.round(values, 9 - int(np.log10(abs(values).max())))
    return np.empty(0)


def _is_call_on(node: ast.expr, name: str) -> bool:
    return isinstance(node, ast.Call) and [*map(variable_name, node.args[:1])] == [name]


def _between(record: Record, values: Mapping[str, Any], step: float = 0) -> list[Contrast]:
    """The first covariate's values against its first, at each combination of the others' values.

    With a `step`, the two values are that far apart, and the effect is for one unit.
    """
    lists = {name: _as_list(given) for name, given in values.items()}
    name, *others = [*lists] or [""]
    if len(lists.get(name, ())) < 2 or not all(lists.values()):
        raise ValueError(
            "covariates must give two or more values of its first covariate to compare, and one or "
            "more of each other to hold it at, as in {'age': [40, 60], 'site': 'a'}."
        )
    own, cases = lists[name], list(itertools.product(*(lists[other] for other in others)))
    rows = [(value, *case) for case in cases for value in own]
    table = {key: [row[k] for row in rows] for k, key in enumerate(lists)}
    mean = record.observed_design.mean(axis=0)
    design = prepare_covariates(record.layout, record.coding, table, mean)[0]
    found = []
    for case, block in zip(cases, design.reshape(len(cases), len(own), -1), strict=True):
        where = "".join(f", {k}={_text(v)}" for k, v in zip(others, case, strict=True))
        for value, row in zip(own[1:], block[1:], strict=True):
            label = name if step else f"{name}: {_text(value)} vs {_text(own[0])}"
            title = _per_unit(record, name) if step else label
            found.append(Contrast(label + where, title + where, name, block[0], row, step or 1.0))
    if len({each.name for each in found}) < len(found):
        raise ValueError("covariates has a value more than once. Give each once.")
    return found


def _as_list(given: Any) -> list[Any]:
    if isinstance(given, xr.DataArray | np.ndarray):
        return list(np.asarray(given).ravel())
    return list(given) if np.ndim(given) else [given]


def _text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.10g}"
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    return str(value).removesuffix(" 00:00:00")
