"""One covariate: whether it is a number or a category, and its values as either."""

import re
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.core.results import Array
from xsupcp.labels.checks import listing
from xsupcp.labels.table import Column

Level = str | bool | int | float

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal"}
_NUMBER_AS_TEXT = re.compile(r"\s*[<>≤≥~]?\s*[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*%?\s*")


def check_complete(name: str, column: Column, samples: pd.Index) -> None:
    """Refuse missing values, and name the samples that have them."""
    missing = np.asarray(pd.isna(column))
    if missing.any():
        raise ValueError(
            f"The covariate {name!r} is missing (NaN) for the samples {listing(samples[missing])}. "
            "Fill in the values, or drop those samples or the covariate."
        )


def find_levels(name: str, column: Column) -> tuple[Level, ...] | None:
    """The levels that occur, the reference first, or None if the column holds numbers."""
    if isinstance(column, pd.Categorical):
        return tuple(_level(level) for level in column.remove_unused_categories().categories)
    kind = _kind(column)
    if kind in _NUMERIC:
        return None
    if kind not in ("string", "bytes", "boolean"):
        raise TypeError(_unusable(name, column, kind))
    codes, levels = factorize(column)
    if kind != "boolean":
        _check_text(name, [str(level) for level in levels], np.bincount(codes))
    return tuple(sorted(levels))


def factorize(column: Column) -> tuple[Array, list[Level]]:
    """Each row's position among the distinct values, and those values."""
    codes, distinct = pd.factorize(np.asarray(column, dtype=object))
    return codes, [_level(value) for value in distinct]


def to_numbers(name: str, column: Column, samples: pd.Index) -> Array:
    """The column in float64, all finite."""
    if _kind(column) not in _NUMERIC:
        raise TypeError(
            f"The covariate {name!r} held numbers when the model was fitted, but now holds "
            f"{listing(column[:1])}. Convert it, for example with pd.to_numeric."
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


def _level(value: Any) -> Level:
    """A level that JSON can hold. Others, such as the intervals of pd.cut, go by their text."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufSU":
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return value if type(value) in (str, bool, int, float) else str(value)


def _unusable(name: str, column: Column, kind: str) -> str:
    if kind.startswith(("date", "time", "period")):
        return (
            f"The covariate {name!r} holds dates or times. Convert it to numbers in a unit of "
            "your choice, as in (t - t.min()) / np.timedelta64(1, 'D'), or to categories."
        )
    examples = {type(value): value for value in column}
    return (
        f"The covariate {name!r} must hold real numbers, strings or booleans, of one kind, but "
        f"holds {listing(examples.values())}. Convert it with pd.to_numeric or pd.Categorical."
    )


def _check_text(name: str, levels: list[str], counts: Array) -> None:
    """Refuse text that may not be meant as the categories it spells."""
    numbers = [level for level in levels if _NUMBER_AS_TEXT.fullmatch(level)]
    # Whole numbers that all recur are the codes of groups, such as batches.
    are_codes = all(level.isdecimal() for level in levels) and counts.min() > 1
    if 2 * len(numbers) > len(levels) and not are_codes:
        examples = numbers[:2] + [level for level in levels if level not in numbers][:2]
        raise ValueError(
            f"The covariate {name!r} seems to hold numbers as text, such as {listing(examples)}. "
            "Convert it with pd.to_numeric, or with pd.Categorical if these are categories."
        )
    spellings: dict[str, str] = {}
    for level in levels:
        if not level.strip():
            raise ValueError(
                f"The covariate {name!r} is missing (blank) for some samples. Fill in the values, "
                "or use pd.Categorical if blank is a category."
            )
        if (other := spellings.setdefault(level.strip().casefold(), level)) != level:
            raise ValueError(
                f"The covariate {name!r} has the levels {other!r} and {level!r}, which differ "
                "only by case or spaces. Spell them alike, or use pd.Categorical to keep both."
            )
