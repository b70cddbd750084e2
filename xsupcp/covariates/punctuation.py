"""Warn of levels that differ only by punctuation, such as "non-smoker" and "non smoker"."""

import re
import unicodedata
from collections.abc import Mapping

from xsupcp.alerts import InputWarning, warn
from xsupcp.covariates.identifiers import spelling

# Punctuation that does tell levels apart.
_MEANINGFUL = r"""
    (?<=\d)[\W_]+(?=\d)         # 1.5 and 15, 1-2 and 12
  | (?<![^\W\d])[-–.,](?=\d)    # -5 and .5
  | ^\w{1,3}[-–*'′\#]+$         # the grades A- and A*, the note C#
  | [-+]/[-+]                   # genotypes
  | %
"""
_SIGN = r"| [-–](?![^\W\d])"  # where there is a "CD4+", a "CD4-" is its opposite


def warn_of_punctuation(name: str, counts: Mapping[str, int]) -> None:
    """Warn of levels that differ from a more frequent one only by punctuation."""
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
