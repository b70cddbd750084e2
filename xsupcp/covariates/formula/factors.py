"""One factor of a formula, such as `age`, `bs(age, df=4)` or `C(site, contr.treatment("b"))`."""

import ast
import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.core.results import Array
from xsupcp.covariates.clocks import UNIT, Clock, learn_clocks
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
from xsupcp.labels.checks import listing

_TREATMENT = ("contr.treatment", "Treatment")
_CONTRASTS = {
    f"{prefix}{spelling}": name
    for name in ("sum", "helmert", "diff", "poly")
    for prefix, spelling in (("contr.", name), ("", name.title()))
}


@dataclass(frozen=True)
class Request:
    """A factor as it is written, with C(...) taken apart."""

    values: ast.expr
    variables: tuple[str, ...]
    is_category: bool = False
    levels: list[Level] | None = None
    reference: Level | None = None
    contrasts: str | None = None


def read_factor(source: str) -> Request:
    """Parse and vet a factor."""
    node = expressions.parse(source)
    if not (isinstance(node, ast.Call) and ast.unparse(node.func) == "C" and node.args):
        return Request(node, tuple(expressions.variables(node)))
    request = Request(node.args[0], tuple(expressions.variables(node.args[0])), is_category=True)
    options = [("contrasts", arg) for arg in node.args[1:]]
    for option, value in options + [(str(word.arg), word.value) for word in node.keywords]:
        call = value if isinstance(value, ast.Call) else ast.Call(value, [], [])
        name = ast.unparse(call.func)
        given = call.args + [word.value for word in call.keywords]
        is_base = all(word.arg in ("base", "reference") for word in call.keywords)
        if option == "levels" and isinstance(value, ast.List | ast.Tuple):
            request = replace(request, levels=[_literal(item) for item in value.elts])
        elif option == "contrasts" and name in _TREATMENT and len(given) < 2 and is_base:
            request = replace(request, reference=_literal(given[0]) if given else None)
        elif option == "contrasts" and name in _CONTRASTS and not given:
            request = replace(request, contrasts=_CONTRASTS[name])
        else:
            raise ValueError(
                f"covariates: {ast.unparse(value)!r} is not allowed in C(). It takes levels=[...], "
                "and one of contr.treatment('level'), contr.sum, contr.helmert, contr.diff and "
                "contr.poly."
            )
    return request


@dataclass(frozen=True)
class Factor:
    """A factor, with all that it learnt from the training samples."""

    source: str
    label: str
    state: dict[str, Any]  # knots, centres, scales, and the orders of levels that are compared
    width: int = 1  # the columns of a numeric factor
    levels: tuple[Level, ...] | None = None  # the reference first
    shares: tuple[float, ...] = ()  # of the training samples, by level
    clocks: dict[str, Clock] = field(default_factory=dict)  # of the times that it reads as days

    @classmethod
    def learn(cls, source: str, columns: Mapping[str, Column], samples: pd.Index) -> "Factor":
        request = read_factor(source)
        name = expressions.variable_name(request.values)
        if request.contrasts or (name is None and not request.is_category):
            label = source.replace("`", "")
        else:
            label = name or ast.unparse(request.values)
        own = {variable: columns[variable] for variable in request.variables}
        clocks = {} if name and request.is_category else learn_clocks(own)
        factor = cls(source, label, expressions.learn_orders(request.values, own), clocks=clocks)
        own = factor.in_days(own)
        if name is None:
            for variable, column in own.items():
                find_levels(variable, column)  # refuses numbers held as text
        values = factor._values(own, samples, factor.state)
        if values.ndim == 2 and not request.is_category:
            return replace(factor, width=values.shape[1])
        levels = (explicit_levels if request.is_category else find_levels)(label, values)
        if levels is None:
            return factor
        levels = _ordered(label, levels, request)
        counts = np.bincount(level_positions(label, values, levels), minlength=len(levels))
        return replace(factor, levels=levels, shares=tuple((counts / len(values)).tolist()))

    def in_days(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """The columns as `encode` takes them."""
        return {
            name: self.clocks[name].days(name, column) if name in self.clocks else column
            for name, column in columns.items()
        }

    def n_columns(self, reduced: bool) -> int:
        return self.width if self.levels is None else len(self.levels) - reduced

    def names(self, reduced: bool) -> list[str]:
        """The factor's columns. If `reduced`, a category has one fewer than it has levels."""
        if self.levels is None and self.width == 1:
            return [f"{self.label}[{UNIT}]" if self.label in self.clocks else self.label]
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
        clocks = {name: clock.to_json() for name, clock in stored.pop("clocks").items()}
        return stored | ({"clocks": clocks} if clocks else {})

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Factor":
        variables, clocks = read_factor(stored["source"]).variables, stored.get("clocks", {})
        if not isinstance(clocks, dict) or not set(clocks) <= set(variables):
            raise ValueError("its formula and its coding of dates disagree")
        return cls(
            stored["source"],
            stored["label"],
            expressions.state_from_json(stored["state"]),
            stored["width"],
            stored["levels"] and tuple(stored["levels"]),
            tuple(stored["shares"]),
            {name: Clock.from_json(clock) for name, clock in clocks.items()},
        )

    def _contrasts(self) -> Any:
        from formulaic.transforms import ContrastsRegistry

        name = read_factor(self.source).contrasts
        return None if name is None else getattr(ContrastsRegistry, name)()

    def _values(
        self, columns: Mapping[str, Column], samples: pd.Index, state: dict[str, Any]
    ) -> Column:
        request = read_factor(self.source)
        if (name := expressions.variable_name(request.values)) is not None:
            return columns[name]
        expressions.count_days(request.values, self.clocks)
        operands = {name: _operand(columns[name]) for name in request.variables}
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(expressions.evaluate(request.values, operands, state))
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
        if values.shape[:1] != (len(samples),) or values.ndim > 2 - request.is_category:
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


def _ordered(label: str, levels: tuple[Level, ...], request: Request) -> tuple[Level, ...]:
    if request.levels is not None:
        if len(request.levels) != len(levels) or set(request.levels) != set(levels):
            raise ValueError(
                f"covariates: the formula lists the levels {listing(request.levels)}, but "
                f"{label!r} has {listing(levels)}. List each of those once."
            )
        levels = tuple(request.levels)
    if request.reference is not None and request.reference not in levels:
        raise ValueError(
            f"covariates: the reference {request.reference!r} is not a level of {label!r}. Choose "
            f"from {listing(levels)}."
        )
    return tuple(sorted(levels, key=lambda level: level != request.reference))
