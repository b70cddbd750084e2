"""One covariate: whether it is a number or a category, and its values as either."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.alerts import listing
from xsupcp.core.results import Array
from xsupcp.covariates.identifiers import DROP_ADVICE
from xsupcp.covariates.tables import Column
from xsupcp.covariates.text_dates import text_dates_hint
from xsupcp.covariates.text_levels import check_spelling, check_text, is_number, warn_of_punctuation

Level = str | bool | int | float

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal"}


def check_complete(name: str, column: Column, samples: pd.Index) -> None:
    """Refuse missing values, and name the samples that have them."""
    missing = np.asarray(pd.isna(column))
    if missing.any():
        raise ValueError(
            f"The covariate {name!r} is missing (NaN) for the samples {listing(samples[missing])}. "
            "Fill in the values, or drop those samples or the covariate. " + DROP_ADVICE
        )


def find_levels(name: str, column: Column) -> tuple[Level, ...] | None:
    """The levels that occur, the reference first, or None if the column holds numbers."""
    if isinstance(column, pd.Categorical):
        return tuple(_json_level(level) for level in column.remove_unused_categories().categories)
    kind = _kind(column)
    if kind in _NUMERIC:
        return None
    if kind not in ("string", "bytes", "boolean"):
        raise TypeError(_wrong_type_message(name, column, kind))
    codes, levels = factorize(column)
    if kind != "boolean":
        check_text(name, [str(level) for level in levels], np.bincount(codes).tolist())
    return tuple(sorted(levels))


def explicit_levels(name: str, column: Column) -> tuple[Level, ...]:
    """The levels of a column that C() declares a category, even if it holds numbers."""
    if not isinstance(column, pd.Categorical):
        values = np.asarray(column, dtype=object)
        counts = Counter(str(value) for value in values if isinstance(value, str))
        check_spelling(name, sorted(counts))
        warn_of_punctuation(name, counts)
        column = pd.Categorical(np.asarray(column))
    return find_levels(name, column) or ()


def level_positions(name: str, column: Column, levels: tuple[Level, ...]) -> Array:
    """Each row's position among the levels that a model knows."""
    codes, present = factorize(column)
    positions = {level: position for position, level in enumerate(levels)}
    if unseen := [level for level in present if level not in positions]:
        raise ValueError(
            f"The covariate {name!r} has the unseen level {listing(unseen)}. The model "
            f"knows {listing(levels)}: use one of those, or fit again with the new level."
        )
    return np.array([positions[level] for level in present])[codes]


def is_numeric(column: Column) -> bool:
    return not isinstance(column, pd.Categorical) and _kind(column) in _NUMERIC


def factorize(column: Column) -> tuple[Array, list[Level]]:
    """Each row's position among the distinct values, and those values."""
    # Not pd.factorize: some versions end a string at its first NUL, and so merge levels.
    positions: dict[Any, int] = {}
    # Through pandas, since NumPy turns times into dates or integers, depending on their resolution.
    values = np.asarray(pd.Index(column) if column.dtype.kind in "mM" else column, dtype=object)
    codes = [positions.setdefault(value, len(positions)) for value in values]
    return np.array(codes, dtype=np.intp), [_json_level(value) for value in positions]


def to_numbers(name: str, column: Column, samples: pd.Index) -> Array:
    """The column in float64, all finite."""
    if _kind(column) not in _NUMERIC:
        others = [value for value in column if not is_number(value)] or column
        is_date = _kind(column).startswith("date") or text_dates_hint(name, [str(others[0])])
        advice = (
            "Convert these dates as you did then."
            if is_date
            else "Convert it, for example with pd.to_numeric."
        )
        raise TypeError(
            f"The covariate {name!r} held numbers when the model was fitted, but now holds "
            f"{listing(others[:1])}. {advice}"
        )
    numbers = np.asarray(column, dtype=np.float64)
    infinite = np.isinf(numbers)
    if infinite.any():
        raise ValueError(
            f"The covariate {name!r} is infinite for the samples {listing(samples[infinite])}. "
            "Correct the values, or drop those samples."
        )
    return numbers


def _kind(column: Column) -> str:
    if column.dtype.kind in "iuf":
        return "floating"
    return pd.api.types.infer_dtype(
        column if column.dtype.kind in "mM" else np.asarray(column, dtype=object)
    )


def _json_level(value: Any) -> Level:
    """The value as a type that JSON can hold. Others, such as pd.cut's intervals, become text."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufSU":
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return value if type(value) in (str, bool, int, float) else str(value)


def _wrong_type_message(name: str, column: Column, kind: str) -> str:
    if kind == "time":
        return (
            f"The covariate {name!r} holds times of day. Convert it to numbers, as in "
            "[clock.hour + clock.minute / 60 for clock in t], or to categories."
        )
    examples = {type(value): value for value in column}
    return (
        f"The covariate {name!r} must hold real numbers, strings, booleans or dates, of one kind, "
        f"but holds {listing(examples.values())}. Convert it with pd.to_numeric, pd.to_datetime or "
        "pd.Categorical."
    )
