"""One factor of a design, such as `age`, `bs(age, df=4)` or `C(site, contr.treatment("b"))`."""

import ast
import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.alerts import listing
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
from xsupcp.labels.zones import DAY

_TREATMENT = ("contr.treatment", "Treatment")
_CONTRASTS = {
    f"{prefix}{spelling}": name
    for name in ("sum", "helmert", "diff", "poly")
    for prefix, spelling in (("contr.", name), ("", name.title()))
}
_STORED = ("source", "label", "state", "width", "levels", "shares")
# How NumPy and formulaic's transforms fail on arguments that do not suit them.
_FAILURES = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


@dataclass(frozen=True)
class Factor:
    """A covariate or an expression, with all that it learnt from the training samples."""

    source: str
    label: str
    variables: tuple[str, ...]  # the covariates that it reads
    covariate: str | None  # the one that it is, if it is no more than that, within any C()
    is_category: bool = False  # whether C() declares it one
    contrasts: str | None = None
    levels: tuple[Level, ...] | None = None  # the reference first
    shares: tuple[float, ...] = ()  # each level's share of the training samples
    width: int = 1  # the columns of a numeric factor
    # Knots, centres, scales, and the orders of levels that are compared.
    state: dict[str, Any] = field(default_factory=dict)
    time_codings: dict[str, TimeCoding] = field(default_factory=dict)  # of the times that it reads

    @classmethod
    def plain(
        cls, name: str, levels: tuple[Level, ...] | None, time_codings: dict[str, TimeCoding]
    ) -> "Factor":
        """A covariate that is given without a formula."""
        return cls(f"Q({name!r})", name, (name,), name, levels=levels, time_codings=time_codings)

    @classmethod
    def parse(cls, source: str) -> "Factor":
        """A factor that has learnt nothing yet. What a formula may not hold is refused."""
        node, call = _without_c(source)
        variables = tuple(dict.fromkeys(expressions.variables(node)))
        name, contrasts = expressions.variable_name(node), _options(call).get("contrasts")
        if contrasts or (name is None and call is None):
            label = source.replace("`", "")
        else:
            label = name or ast.unparse(node)
        return cls(source, label, variables, name, call is not None, contrasts)

    @classmethod
    def learn(cls, source: str, columns: Mapping[str, Column], samples: pd.Index) -> "Factor":
        factor, (node, call) = cls.parse(source), _without_c(source)
        own = {name: columns[name] for name in factor.variables}
        codings = {} if factor.covariate and factor.is_category else learn_time_codings(own)
        factor = replace(factor, state=expressions.learn_orders(node, own), time_codings=codings)
        own |= {name: coding.days(name, own[name]) for name, coding in codings.items()}
        if factor.covariate is None:
            for name, column in own.items():
                find_levels(name, column)  # refuses numbers held as text
        values = factor._values(own, samples, factor.state)
        if values.ndim == 2 and not factor.is_category:
            return replace(factor, width=values.shape[1])
        levels = (explicit_levels if factor.is_category else find_levels)(factor.label, values)
        if levels is None:
            return factor
        levels = _reordered(factor.label, levels, _options(call))
        counts = np.bincount(level_positions(factor.label, values, levels), minlength=len(levels))
        return replace(factor, levels=levels, shares=tuple((counts / len(values)).tolist()))

    @property
    def expression(self) -> ast.expr:
        """The syntax tree of its values. Each is a new one, since `count_days` changes it."""
        return _without_c(self.source)[0]

    def n_columns(self, reduced: bool) -> int:
        return self.width if self.levels is None else len(self.levels) - reduced

    def names(self, reduced: bool) -> list[str]:
        """The factor's columns. If `reduced`, a category has one fewer than it has levels."""
        if self.levels is None and self.width == 1:
            return [f"{self.label}[{UNIT}]" if self.label in self.time_codings else self.label]
        fields: Any = range(1, self.width + 1) if self.levels is None else self.levels[reduced:]
        if reduced and self.contrasts:
            fields = _scheme(self.contrasts).get_coding_column_names(list(self.levels or ()))
        return [f"{self.label}[{each}]" for each in fields]

    def encode(
        self, columns: Mapping[str, Column], samples: pd.Index, means: Mapping[str, float]
    ) -> Array:
        """The numbers, or an indicator of each level: (samples, columns).

        An absent number is at its mean, and an absent category at its levels' shares.
        """
        absent = [name for name in self.variables if name not in columns]
        if self.levels is not None and len(absent) == len(self.variables):
            return np.tile(self.shares, (len(samples), 1))
        if needed := [name for name in absent if name not in means]:
            raise ValueError(
                f"covariates lacks {listing(needed)}, which has no mean to stand in for it in "
                f"{self.source}. Give its value."
            )
        own = {}
        for name in self.variables:
            coding = self.time_codings.get(name)
            if name in absent:
                mean = (means[name] - coding.origin) / DAY if coding else means[name]
                own[name] = np.full(len(samples), mean)
            else:
                own[name] = coding.days(name, columns[name]) if coding else columns[name]
            if self.covariate is None and name in means:
                to_numbers(name, own[name], samples)  # refuses what is no longer a number
        values = self._values(own, samples, copy.deepcopy(self.state))
        if self.levels is not None:
            positions = level_positions(self.label, values, self.levels)
            return positions[:, np.newaxis] == np.arange(len(self.levels))
        if values.ndim == 2:
            return values
        return to_numbers(self.label, values, samples)[:, np.newaxis]

    def columns(self, coded: Array, reduced: bool) -> Array:
        """What `encode` gave, or if `reduced`, a column for each contrast between the levels."""
        if reduced and self.contrasts:
            matrix = _scheme(self.contrasts).get_coding_matrix(list(self.levels or ()))
            return coded @ np.asarray(matrix)
        return coded[:, int(reduced) :]

    def to_json(self) -> dict[str, Any]:
        stored = {key: getattr(self, key) for key in _STORED}
        stored["state"] = expressions.state_to_json(self.state)
        codings = {name: coding.to_json() for name, coding in self.time_codings.items()}
        return stored | ({"clocks": codings} if codings else {})

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Factor":
        factor, codings = cls.parse(stored["source"]), stored.get("clocks", {})
        if not isinstance(codings, dict) or not set(codings) <= set(factor.variables):
            raise ValueError("its formula and its coding of dates disagree")
        return replace(
            factor,
            label=stored["label"],
            state=expressions.state_from_json(stored["state"]),
            width=stored["width"],
            levels=stored["levels"] and tuple(stored["levels"]),
            shares=tuple(stored["shares"]),
            time_codings={name: TimeCoding.from_json(each) for name, each in codings.items()},
        )

    def _values(
        self, columns: Mapping[str, Column], samples: pd.Index, state: dict[str, Any]
    ) -> Column:
        if self.covariate is not None:
            return columns[self.covariate]
        expressions.count_days(node := self.expression, self.time_codings)
        operands = {name: _operand(column) for name, column in columns.items()}
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(expressions.evaluate(node, operands, state))
        except (LimitError, MemoryError):
            raise
        except _FAILURES as error:
            hint = " For example, add extrapolation='clip'." if "bound" in str(error) else ""
            raise ValueError(
                f"covariates: {self.source} cannot be computed: {str(error).rstrip('.')}.{hint}"
            ) from error
        if values.shape[:1] != (len(samples),) or values.ndim > 2 - self.is_category:
            raise ValueError(f"covariates: {self.source} must give one value for each sample.")
        if values.dtype.kind == "f":
            undefined = ~np.isfinite(values).reshape(len(samples), -1).all(axis=1)
            if undefined.any():
                raise ValueError(
                    f"covariates: {self.source} is not finite for the samples "
                    f"{listing(samples[undefined])}. Change the formula, or drop those samples."
                )
        return values


def _without_c(source: str) -> tuple[ast.expr, ast.Call | None]:
    """The expression of a factor's values, and any call of C() around it."""
    node = expressions.parse(source)
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "C" and node.args:
        return node.args[0], node
    return node, None


def _options(c: ast.Call | None) -> dict[str, Any]:
    """The `levels`, `reference` and `contrasts` that a call of C() states."""
    if c is None:
        return {}
    found: dict[str, Any] = {}
    arguments = [("contrasts", arg) for arg in c.args[1:]]
    for option, value in arguments + [(str(word.arg), word.value) for word in c.keywords]:
        call = value if isinstance(value, ast.Call) else ast.Call(value, [], [])
        name = ast.unparse(call.func)
        given = call.args + [word.value for word in call.keywords]
        is_base = all(word.arg in ("base", "reference") for word in call.keywords)
        if option == "levels" and isinstance(value, ast.List | ast.Tuple):
            found["levels"] = [_literal(item) for item in value.elts]
        elif option == "contrasts" and name in _TREATMENT and len(given) < 2 and is_base:
            found["reference"] = _literal(given[0]) if given else None
        elif option == "contrasts" and name in _CONTRASTS and not given:
            found["contrasts"] = _CONTRASTS[name]
        else:
            raise ValueError(
                f"covariates: {ast.unparse(value)!r} is not allowed in C(). It takes levels=[...], "
                "and one of contr.treatment('level'), contr.sum, contr.helmert, contr.diff and "
                "contr.poly."
            )
    return found


def _scheme(contrasts: str) -> Any:
    from formulaic.transforms import ContrastsRegistry

    return getattr(ContrastsRegistry, contrasts)()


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


def _reordered(label: str, levels: tuple[Level, ...], options: dict[str, Any]) -> tuple[Level, ...]:
    listed, reference = options.get("levels", levels), options.get("reference")
    if len(listed) != len(levels) or set(listed) != set(levels):
        raise ValueError(
            f"covariates: the formula lists the levels {listing(listed)}, but {label!r} has "
            f"{listing(levels)}. List each of those once."
        )
    if reference is not None and reference not in listed:
        raise ValueError(
            f"covariates: the reference {reference!r} is not a level of {label!r}. Choose from "
            f"{listing(listed)}."
        )
    return tuple(sorted(listed, key=lambda level: level != reference))
