"""The Python inside a formula: a small subset, interpreted here and never passed to eval.

A formula is saved with its model, and a file must not be able to run code.
"""

import ast
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.alerts import listing
from xsupcp.covariates.limits import MAX_DEGREE, MAX_DF, check_limit, check_memory
from xsupcp.covariates.time_coding import TimeCoding
from xsupcp.labels.times import DATE_PARTS

# Formulaic's transforms that learn from the training samples, such as knots or a mean.
_STATEFUL = ("bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize")
# The positional arguments of the transforms that make several columns.
_BASES = {"bs": ("x", "df", "knots", "degree"), "poly": ("x", "degree")} | dict.fromkeys(
    ("cc", "cr", "cs"), ("x", "df", "knots")
)
_MAX_DEPTH = 200  # `evaluate` recurses, and must stay within Python's default 1,000 frames
_NUMPY_FUNCTIONS = (
    *("abs", "arccos", "arcsin", "arcsinh", "arctan", "ceil", "clip", "cos", "cosh", "exp"),
    *("exp2", "expm1", "floor", "log", "log10", "log1p", "log2", "maximum", "minimum", "power"),
    *("sign", "sin", "sinh", "sqrt", "square", "tan", "tanh", "where"),
)
# Only elementwise functions: a mean or a lag would depend on the other samples in the call.
_FUNCTIONS: dict[str, Any] = {
    prefix + name: getattr(np, name) for name in _NUMPY_FUNCTIONS for prefix in ("", "np.")
} | {"I": lambda values: values}
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.USub, ast.UAdd)
_ORDERING = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`""")


def parse(source: str) -> ast.expr:
    """The syntax tree, with each back-quoted name turned into Q("name")."""
    plain = _QUOTED.sub(lambda found: f"Q({found[1]!r})" if found[1] else found[0], source)
    try:
        tree = ast.parse(plain, mode="eval").body
    except (MemoryError, RecursionError, SyntaxError, ValueError):
        raise ValueError(f"covariates: {source!r} in the formula is not an expression.") from None
    depth, nodes = 0, list(ast.iter_child_nodes(tree))
    while nodes:
        depth, nodes = depth + 1, [part for node in nodes for part in ast.iter_child_nodes(node)]
    check_limit("the depth of an expression", depth, _MAX_DEPTH, "Compute it first.")
    return tree


def variable_name(node: ast.expr) -> str | None:
    """The covariate that the node names, if it is no more than a name."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
            return name
        case ast.Attribute(value, part) if part in DATE_PARTS and (source := variable_name(value)):
            return f"{source}.{part}"
    return None


def count_days(tree: ast.expr, codings: Mapping[str, TimeCoding]) -> None:
    """Turn the text in `date > "2021-03-01"` or `date - "2021-03-01"` into days, in place."""
    for node in ast.walk(tree):
        match node:
            case ast.Compare(left, _, [right]) | ast.BinOp(left, ast.Sub(), right):
                for one, other in ((left, right), (right, left)):
                    name = variable_name(one) or ""
                    if name not in codings or not isinstance(other, ast.Constant):
                        continue
                    if isinstance(other.value, str):
                        other.value = codings[name].days(name, np.array([other.value])).item()
                    elif isinstance(node, ast.Compare) and codings[name].calendar:
                        raise ValueError(
                            f"covariates: {ast.unparse(node)} compares a date with a number. "
                            f"Write a date like '2021-03-01', or compare {name}.year."
                        )


def learn_orders(tree: ast.expr, columns: Mapping[str, Any]) -> dict[str, Any]:
    """For each comparison like `dose > "low"`, the order of its category's levels."""
    orders = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], _ORDERING):
            for side in (node.left, *node.comparators):
                column = columns.get(variable_name(side) or "")
                if not isinstance(column, pd.Categorical):
                    continue
                if column.ordered and column.categories.inferred_type == "string":
                    orders[ast.unparse(node)] = column.categories.tolist()
    return orders


def variables(node: ast.expr) -> list[str]:
    """The covariates that an expression reads. Anything outside the subset is refused."""
    if (name := variable_name(node)) is not None:
        return [name]
    parts: list[ast.expr]
    match node:
        case ast.Constant(str() | int() | float() | None):
            parts = []
        case ast.Attribute() if ast.unparse(node) in _CONSTANTS:
            parts = []
        case ast.List(items) | ast.Tuple(items):
            parts = items
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            parts = [operand]
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
            type(op) in _OPERATORS
        ):
            parts = [left, right]
        case ast.Call(function, args, keywords) if _is_allowed(function, args, keywords):
            parts = [*args, *(keyword.value for keyword in keywords)]
        case _:
            raise ValueError(
                f"covariates: {ast.unparse(node)!r} is not allowed in a formula, which may hold "
                f"names, literals, arithmetic, comparisons, C, I, {', '.join(_STATEFUL)} and "
                "elementwise NumPy functions such as np.log. Compute anything else first, and "
                "attach it with da.assign_coords."
            )
    return [name for part in parts for name in variables(part)]


def evaluate(node: ast.expr, columns: Mapping[str, Any], state: dict[str, Any]) -> Any:
    """Evaluate what `variables` accepted. Transforms learn into `state`, or reuse it."""

    def value(part: ast.expr) -> Any:
        return evaluate(part, columns, state)

    if (name := variable_name(node)) is not None:
        return columns[name]
    match node:
        case ast.Constant(constant):
            return constant
        case ast.List(items) | ast.Tuple(items):
            return [value(item) for item in items]
        case ast.UnaryOp(op, operand):
            return _operate(op, value(operand))
        case ast.Compare(left, [op], [right]) if order := state.get(ast.unparse(node)):
            return _operate(op, _level_ranks(value(left), order), _level_ranks(value(right), order))
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
            return _operate(op, value(left), value(right))
        case ast.Call(function, args, keywords):
            called = ast.unparse(function)
            if called not in _STATEFUL:
                return _elementwise(_FUNCTIONS[called], *map(value, args))
            from formulaic.transforms import TRANSFORMS

            transform: Any = TRANSFORMS[called]
            options = {str(keyword.arg): value(keyword.value) for keyword in keywords}
            learnt = state.setdefault(ast.unparse(node), {})
            given = [value(arg) for arg in args]
            if called in _BASES:
                _check_basis(called, dict(zip(_BASES[called], given, strict=False)) | options)
            result = transform(*given, **options, _state=learnt)
            result = getattr(result, "__wrapped__", result)
            return np.column_stack(list(result.values())) if isinstance(result, dict) else result
    return _CONSTANTS[ast.unparse(node)]


def state_to_json(state: Any) -> Any:
    """What transforms have learnt, in JSON's types. The state holds arrays and integer keys."""
    if isinstance(state, dict):
        return {"items": [[key, state_to_json(value)] for key, value in state.items()]}
    if isinstance(state, np.ndarray):
        return {"array": state.tolist()}
    return state.item() if isinstance(state, np.generic) else state


def state_from_json(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    if "array" in stored:
        return np.array(stored["array"], dtype=np.float64)
    return {key: state_from_json(value) for key, value in stored["items"]}


def _is_allowed(function: ast.expr, args: list[ast.expr], keywords: list[ast.keyword]) -> bool:
    name = ast.unparse(function)
    if name in _STATEFUL:
        return all(keyword.arg and not keyword.arg.startswith("_") for keyword in keywords)
    # A further argument would be NumPy's `out`, and overwrite the caller's coordinate.
    n_inputs = getattr(_FUNCTIONS.get(name), "nin", 1 if name == "I" else 3)
    return name in _FUNCTIONS and not keywords and len(args) == n_inputs


def _level_ranks(values: Any, order: list[str]) -> Any:
    """Where each value comes among the levels."""
    places = {level: place for place, level in enumerate(order)}
    items = np.ravel(values).tolist()
    if unknown := [item for item in dict.fromkeys(items) if item not in places]:
        raise ValueError(f"{listing(unknown)} is not among the levels {listing(order)}")
    return np.reshape([places[item] for item in items], np.shape(values))


def _operate(op: ast.AST, *operands: Any) -> Any:
    if isinstance(op, _ARITHMETIC):  # in NumPy, True + True is True
        operands = tuple(x * 1.0 if np.asarray(x).dtype == bool else x for x in operands)
    if isinstance(op, ast.Eq | ast.NotEq):
        _check_comparable(*operands)
    return _elementwise(_OPERATORS[type(op)], *operands)


def _elementwise(function: Callable[..., Any], *operands: Any) -> Any:
    """Apply the function, but refuse to broadcast to a value for every pair of samples."""
    if math.prod(np.broadcast_shapes(*map(np.shape, operands))) > max(map(np.size, operands)):
        raise ValueError("its parts differ in shape")
    return function(*operands)


def _check_basis(name: str, arguments: dict[str, Any]) -> None:
    """Refuse a spline or polynomial that is too large to build."""
    if np.ndim(arguments.get("x", 0)) != 1:
        raise ValueError(f"{name} takes one column")
    df, degree = (float(arguments.get(key) or 0) for key in ("df", "degree"))
    knots = np.size(arguments.get("knots", ()))
    check_limit(f"df in {name}()", df, MAX_DF, "A few are enough for a smooth curve.")
    check_limit(f"the number of knots in {name}()", knots, MAX_DF, "Give fewer, or give df.")
    check_limit(f"the degree in {name}()", degree, MAX_DEGREE, "Use a spline of low degree.")
    n_columns = int(max(df, knots, degree))
    check_memory(len(arguments["x"]), n_columns, f"give {name}() fewer columns")


def _check_comparable(left: Any, right: Any) -> None:
    """Text never equals a number, so the comparison would be false throughout."""
    if len({isinstance(np.ravel(side)[0], str) for side in (left, right)}) > 1:
        raise TypeError("it compares text with numbers")
