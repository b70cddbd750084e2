"""Check that text holds categories: not numbers, dates, blanks, IDs or misspellings."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

from xsupcp.alerts import InputWarning, listing, warn
from xsupcp.covariates.identifiers import spelling
from xsupcp.covariates.text_dates import text_dates_hint

# A number as a spreadsheet may show it: "<0.5", "1,200", "$3", "12%".
_NUMBER_AS_TEXT = re.compile(
    r"\s*'?([<>]=?|[≤≥~$€£(])?\s*[-+−–]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s*[%$€£)*]?\s*"
)
_STARTS_WITH_NUMBER = re.compile(r"\W*\d")
# Ways to write a missing value: "", "-", "n.d.", "#DIV/0!", "<LOD".
_NO_VALUE = re.compile(r"|[-–—.?]+|n\.\s?[ad]\.?|n/[ad]|nan|null|#(n/a|[a-z/0]+[!?])|<\s?lo[dq]")
# Punctuation that does tell levels apart.
_MEANINGFUL = r"""
    (?<=\d)[\W_]+(?=\d)         # 1.5 and 15, 1-2 and 12
  | (?<![^\W\d])[-–.,](?=\d)    # -5 and .5
  | ^\w{1,3}[-–*'′\#]+$         # the grades A- and A*, the note C#
  | [-+]/[-+]                   # genotypes
  | %
"""
_SIGN = r"| [-–](?![^\W\d])"  # where there is a "CD4+", a "CD4-" is its opposite


def check_text(name: str, levels: list[str], counts: list[int]) -> None:
    """Refuse levels that look like numbers, blanks or IDs, and warn of dates and near repeats."""
    n_rows, dates = sum(counts), text_dates_hint(name, levels)
    numbers = [level for level in levels if _NUMBER_AS_TEXT.fullmatch(level)]
    blanks = [level for level in levels if _NO_VALUE.fullmatch(spelling(level))]
    # Codes padded with zeros, such as batches "01" to "12", are categories.
    are_codes = all(
        level.isdecimal() and len(level) == len(levels[0]) > 1 for level in levels
    ) and min(levels).startswith("0")
    if 2 * len(levels) > n_rows:  # Too many levels for groups, so count "5 mg" as a number too.
        numbers = [level for level in levels if _STARTS_WITH_NUMBER.match(level)]
    if numbers and 2 * len(numbers) >= len(levels) - len(blanks) and not are_codes:
        others = [level for level in levels if not is_number(level)]
        others.sort(key=lambda level: bool(_NUMBER_AS_TEXT.fullmatch(level)))
        raise ValueError(
            dates
            or f"The covariate {name!r} seems to hold numbers as text, such as "
            f"{listing(dict.fromkeys(others[:3] + numbers[:2]))}. Convert it with pd.to_numeric, "
            "or read the file with decimal= and na_values=. If these are categories, say so "
            "with pd.Categorical, or C() in a formula."
        )
    if blanks := [level for level in blanks if level != "-" or "+" not in levels]:
        raise ValueError(
            f"The covariate {name!r} is missing (blank, or {listing(blanks)}) for some samples. "
            "Fill in the values, or use pd.Categorical if this is a category."
        )
    check_spelling(name, levels)
    if len(levels) == n_rows > 2:
        raise ValueError(
            dates
            or f"The covariate {name!r} seems to hold unique IDs, such as "
            f"{listing(levels[:2])}: no two samples share a value. Drop it, or name it like the "
            "sample dimension to match rows by it."
        )
    if dates:
        warn(f"{dates} As it is, each date is a category.", InputWarning)
    else:
        warn_of_punctuation(name, dict(zip(levels, counts, strict=True)))


def check_spelling(name: str, levels: list[str]) -> None:
    spellings: dict[str, str] = {}
    for level in levels:
        if (other := spellings.setdefault(spelling(level), level)) != level:
            raise ValueError(
                f"The covariate {name!r} has the levels {other!r} and {level!r}, which differ "
                "only by case or spaces. Spell them alike, or use pd.Categorical to keep both."
            )


def warn_of_punctuation(name: str, counts: Mapping[str, int]) -> None:
    """Warn of levels that differ only by punctuation, such as "non-smoker" and "non smoker"."""
    sign = _SIGN if any("+" in level for level in counts) else ""
    meaningful = re.compile(f"({_MEANINGFUL}{sign})|(.)", re.VERBOSE)
    usual: dict[str, str] = {}
    pairs = []
    for level in sorted(counts, key=lambda level: (-counts[level], len(level))):
        parts = meaningful.findall(spelling(level))
        key = "".join(kept or ("" if _is_punctuation(char) else char) for kept, char in parts)
        if any(map(str.isalnum, key)) and (other := usual.setdefault(key, level)) != level:
            pairs.append(f"{level!r} ({counts[level]}) beside {other!r} ({counts[other]})")
    if pairs:
        more = f" and {len(pairs) - 3} more" if len(pairs) > 3 else ""
        warn(
            f"The covariate {name!r} has levels that differ only by punctuation, here with their "
            f"counts: {', '.join(pairs[:3])}{more}. Each is taken as a level of its own. Spell "
            "them alike, or use pd.Categorical if they do differ.",
            InputWarning,
        )


def _is_punctuation(char: str) -> bool:
    return char in " `" or unicodedata.category(char).startswith("P")


def is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True
