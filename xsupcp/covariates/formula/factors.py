"""One factor of a formula, such as `age`, `bs(age, df=4)` or `C(site, contr.treatment("b"))`."""

import ast
import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.core.results import Array
from xsupcp.covariates.columns import (
    Level,
    explicit_levels,
    find_levels,
    level_positions,
    to_numbers,
)
from xsupcp.covariates.formula import expressions
from xsupcp.covariates.limits import LimitError
from xsupcp.covariates.tables import Column
from xsupcp.covariates.time_coding import UNIT, TimeCoding, learn_time_codings
from xsupcp.labels.checks import listing

_TREATMENT = ("contr.treatment", "Treatment")
_CONTRASTS = {
    f"{prefix}{spelling}": name
    for name in ("sum", "helmert", "diff", "poly")
    for prefix, spelling in (("contr.", name), ("", name.title()))
}


@dataclass(frozen=True)
class ParsedFactor:
    """A factor as it is written, with C(...) taken apart."""

    values: ast.expr
    variables: tuple[str, ...]
    is_category: bool = False
    levels: list[Level] | None = None
    reference: Level | None = None
    contrasts: str | None = None


def read_factor(source: str) -> ParsedFactor:
    """Parse a factor, and refuse what a formula may not hold."""
    node = expressions.parse(source)
    if not (isinstance(node, ast.Call) and ast.unparse(node.func) == "C" and node.args):
        return ParsedFactor(node, tuple(expressions.variables(node)))
    values, *args = node.args
    parsed = ParsedFactor(values, tuple(expressions.variables(values)), is_category=True)
    options = [("contrasts", arg) for arg in args]
    for option, value in options + [(str(word.arg), word.value) for word in node.keywords]:
        call = value if isinstance(value, ast.Call) else ast.Call(value, [], [])
        name = ast.unparse(call.func)
        given = call.args + [word.value for word in call.keywords]
        is_base = all(word.arg in ("base", "reference") for word in call.keywords)
        if option == "levels" and isinstance(value, ast.List | ast.Tuple):
            parsed = replace(parsed, levels=[_literal(item) for item in value.elts])
        elif option == "contrasts" and name in _TREATMENT and len(given) < 2 and is_base:
            parsed = replace(parsed, reference=_literal(given[0]) if given else None)
        elif option == "contrasts" and name in _CONTRASTS and not given:
            parsed = replace(parsed, contrasts=_CONTRASTS[name])
        else:
            raise ValueError(
                f"covariates: {ast.unparse(value)!r} is not allowed in C(). It takes levels=[...], "
                "and one of contr.treatment('level'), contr.sum, contr.helmert, contr.diff and "
                "contr.poly."
            )
    return parsed


@dataclass(frozen=True)
class Factor:
    """A factor, with all that it learnt from the training samples."""

    source: str
    label: str
    state: dict[str, Any]  # knots, centres, scales, and the orders of levels that are compared
    width: int = 1  # the columns of a numeric factor
    levels: tuple[Level, ...] | None = None  # the reference first
    shares: tuple[float, ...] = ()  # each level's share of the training samples
    time_codings: dict[str, TimeCoding] = field(default_factory=dict)  # of the times that it reads

    @classmethod
    def learn(cls, source: str, columns: Mapping[str, Column], samples: pd.Index) -> "Factor":
        parsed = read_factor(source)
        name = expressions.variable_name(parsed.values)
        if parsed.contrasts or (name is None and not parsed.is_category):
            label = source.replace("`", "")
        else:
            label = name or ast.unparse(parsed.values)
        own = {variable: columns[variable] for variable in parsed.variables}
        codings = {} if name and parsed.is_category else learn_time_codings(own)
        orders = expressions.learn_orders(parsed.values, own)
        factor = cls(source, label, orders, time_codings=codings)
        own = factor.in_days(own)
        if name is None:
            for variable, column in own.items():
                find_levels(variable, column)  # refuses numbers held as text
        values = factor._values(own, samples, factor.state)
        if values.ndim == 2 and not parsed.is_category:
            return replace(factor, width=values.shape[1])
        levels = (explicit_levels if parsed.is_category else find_levels)(label, values)
        if levels is None:
            return factor
        levels = _reordered(label, levels, parsed)
        counts = np.bincount(level_positions(label, values, levels), minlength=len(levels))
        return replace(factor, levels=levels, shares=tuple((counts / len(values)).tolist()))

    def in_days(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """Convert the columns of times to days, as `encode` needs."""
        codings = self.time_codings
        return {
            name: codings[name].days(name, column) if name in codings else column
            for name, column in columns.items()
        }

    def n_columns(self, reduced: bool) -> int:
        return self.width if self.levels is None else len(self.levels) - reduced

    def names(self, reduced: bool) -> list[str]:
        """The factor's columns. If `reduced`, a category has one fewer than it has levels."""
        if self.levels is None and self.width == 1:
            return [f"{self.label}[{UNIT}]" if self.label in self.time_codings else self.label]
        fields: Any = range(1, self.width + 1) if self.levels is None else self.levels[reduced:]
        if reduced and (contrasts := self._contrasts()):
            fields = contrasts.get_coding_column_names(list(self.levels or ()))
        return [f"{self.label}[{each}]" for each in fields]

    def encode(self, columns: Mapping[str, Column], samples: pd.Index) -> Array:
        """The numbers, or an indicator of each level: (samples, columns)."""
        values = self._values(columns, samples, copy.deepcopy(self.state))
        if self.levels is not None:
            positions = level_positions(self.label, values, self.levels)
            return positions[:, np.newaxis] == np.arange(len(self.levels))
        if values.ndim == 2:
            return values
        return to_numbers(self.label, values, samples)[:, np.newaxis]

    def reduce(self, indicators: Array) -> Array:
        """From a column for each level to one for each contrast."""
        if (contrasts := self._contrasts()) is None:
            return indicators[:, 1:]
        return indicators @ np.asarray(contrasts.get_coding_matrix(list(self.levels or ())))

    def to_json(self) -> dict[str, Any]:
        stored = vars(self) | {"state": expressions.state_to_json(self.state)}
        codings = {name: coding.to_json() for name, coding in stored.pop("time_codings").items()}
        return stored | ({"clocks": codings} if codings else {})

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Factor":
        variables, codings = read_factor(stored["source"]).variables, stored.get("clocks", {})
        if not isinstance(codings, dict) or not set(codings) <= set(variables):
            raise ValueError("its formula and its coding of dates disagree")
        return cls(
            stored["source"],
            stored["label"],
            expressions.state_from_json(stored["state"]),
            stored["width"],
            stored["levels"] and tuple(stored["levels"]),
            tuple(stored["shares"]),
            {name: TimeCoding.from_json(coding) for name, coding in codings.items()},
        )

    def _contrasts(self) -> Any:
        from formulaic.transforms import ContrastsRegistry

        name = read_factor(self.source).contrasts
        return None if name is None else getattr(ContrastsRegistry, name)()

    def _values(
        self, columns: Mapping[str, Column], samples: pd.Index, state: dict[str, Any]
    ) -> Column:
        parsed = read_factor(self.source)
        if (name := expressions.variable_name(parsed.values)) is not None:
            return columns[name]
        expressions.count_days(parsed.values, self.time_codings)
        operands = {name: _operand(columns[name]) for name in parsed.variables}
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(expressions.evaluate(parsed.values, operands, state))
        except (LimitError, MemoryError):
            raise
        except (
            ArithmeticError,
            AttributeError,
            LookupError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            hint = " For example, add extrapolation='clip'." if "bound" in str(error) else ""
            raise ValueError(
                f"covariates: {self.source} cannot be computed: {str(error).rstrip('.')}.{hint}"
            ) from error
        if values.shape[:1] != (len(samples),) or values.ndim > 2 - parsed.is_category:
            raise ValueError(f"covariates: {self.source} must give one value for each sample.")
        if values.dtype.kind == "f":
            undefined = ~np.isfinite(values).reshape(len(samples), -1).all(axis=1)
            if undefined.any():
                raise ValueError(
                    f"covariates: {self.source} is not finite for the samples "
                    f"{listing(samples[undefined])}. Change the formula, or drop those samples."
                )
        return values


def _operand(column: Column) -> Array:
    """Plain values, with numbers in float64: small integer types would overflow."""
    values = np.asarray(column)
    if values.dtype == object:
        values = np.array(values.tolist())
    if values.dtype.kind == "S":
        return np.char.decode(values, errors="backslashreplace")
    return values.astype(np.float64) if values.dtype.kind in "iuf" else values


def _literal(node: ast.expr) -> Level:
    match node:
        case ast.Constant(str() | int() | float()) | ast.UnaryOp(
            ast.USub(), ast.Constant(int() | float())
        ):
            return ast.literal_eval(node)
    raise ValueError(
        f"covariates: the level {ast.unparse(node)} in C() must be a number or text in quotes."
    )


def _reordered(label: str, levels: tuple[Level, ...], parsed: ParsedFactor) -> tuple[Level, ...]:
    if parsed.levels is not None:
        if len(parsed.levels) != len(levels) or set(parsed.levels) != set(levels):
            raise ValueError(
                f"covariates: the formula lists the levels {listing(parsed.levels)}, but "
                f"{label!r} has {listing(levels)}. List each of those once."
            )
        levels = tuple(parsed.levels)
    if parsed.reference is not None and parsed.reference not in levels:
        raise ValueError(
            f"covariates: the reference {parsed.reference!r} is not a level of {label!r}. Choose "
            f"from {listing(levels)}."
        )
    return tuple(sorted(levels, key=lambda level: level != parsed.reference))
