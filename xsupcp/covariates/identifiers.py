"""Look up sample IDs in a table, and say why one is not found."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.alerts import listing
from xsupcp.core.results import Array

DROP_ADVICE = 'A fit with on_missing="drop" leaves such samples out.'

# Terminal colour codes, control characters and zero-width characters.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\u200b-\u200d\u2060\ufeff]")


def spelling(text: str) -> str:
    """Text without the differences that a reader overlooks: case, spaces and Unicode forms."""
    return " ".join(unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).casefold().split())


def plain_index(values: Any) -> pd.Index:
    """IDs that compare by value, whatever nullable, Arrow or categorical type held them."""
    index: Any = values if isinstance(values, pd.Index) else pd.Index(values)
    if isinstance(index.dtype, np.dtype) or isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    return pd.Index(index.to_numpy(dtype=object, na_value=None), dtype=object)


def find_rows(
    keys: Mapping[str, pd.Index],
    labels: Mapping[str, pd.Index],
    used: Mapping[str, Any],
    allow_missing: bool,
) -> Array:
    """For each sample, the first row whose keys equal its labels.

    With `allow_missing`, a sample without a row gets -1. If a sample has several rows, they must
    agree in the columns that are `used`.
    """
    for name, key in keys.items():
        _check_ids(name, key, labels[name], allow_missing)
    index, samples = _one_index(keys), _one_index(labels)
    wanted = np.flatnonzero(index.isin(samples))
    firsts = wanted[~index[wanted].duplicated()]
    found = index[firsts]
    if len(firsts) < len(wanted):
        first_rows = firsts[found.get_indexer(index[wanted])]
        for name, column in used.items():
            if len(clash := np.flatnonzero(_differ(column[wanted], column[first_rows]))):
                pair = column[np.array([first_rows[clash[0]], wanted[clash[0]]])]
                raise ValueError(
                    f"covariates has duplicate labels along {listing(keys)}: "
                    f"{listing(index[wanted[clash]].unique())}, and their rows differ in {name!r}, "
                    f"as with {listing(pair)}. Keep one row for each sample, as with "
                    f"groupby({list(keys)}).first() or .mean(), or leave the column out: drop it, "
                    "or name the others in formula=."
                )
    rows = found.get_indexer(samples) if len(found) else np.full(len(samples), -1)
    if (rows < 0).any() and not (allow_missing and len(found)):
        raise ValueError(
            f"covariates has no row for these samples along {listing(keys)}: "
            f"{listing(samples[rows < 0].unique())}. Add the rows, or drop those samples."
            + (f" {DROP_ADVICE}" if len(found) else "")
        )
    return np.where(rows < 0, -1, firsts[rows])


def _differ(left: Any, right: Any) -> Array:
    """Which rows differ. Two missing values count as equal."""
    differ = np.asarray(pd.isna(left) != pd.isna(right))
    both = ~np.asarray(pd.isna(left) | pd.isna(right))
    differ[both] = np.asarray(left[both]) != np.asarray(right[both])
    return differ


def _one_index(parts: Mapping[str, pd.Index]) -> pd.Index:
    first, *others = parts.values()
    return pd.MultiIndex.from_arrays([first, *others]) if others else first


def _check_ids(name: str, key: pd.Index, labels: pd.Index, allow_missing: bool) -> None:
    if key.nlevels == labels.nlevels:
        lacking, unmatched = labels[~labels.isin(key)].unique(), key[~key.isin(labels)].dropna()
    else:
        lacking, unmatched = labels, key
    # A row that matches no sample may be a misspelling of one.
    if len(unmatched) and (len(lacking) or isinstance(unmatched[0], str)):
        _check_near_misses(name, unmatched, lacking if len(lacking) else labels.unique())
    some_match = key.nlevels == labels.nlevels and len(lacking) and labels.isin(key).any()
    if len(lacking) and not (allow_missing and some_match):
        raise ValueError(
            f"covariates has no row for these samples along {name!r}: {listing(lacking)}. Rows "
            f"are matched by label, and theirs are {listing(key)}. Put the IDs in the index or in "
            f"a column named {name!r}, add the rows or drop those samples; a NumPy array is "
            "matched by position." + (f" {DROP_ADVICE}" if some_match else "")
        )


def _check_near_misses(name: str, unmatched: pd.Index, labels: pd.Index) -> None:
    known = {normalized_id(label): label for label in labels}
    if len(known) < len(labels):  # da's own labels differ in this way, so it may be deliberate
        return
    for given in unmatched:
        if (label := known.get(normalized_id(given))) is None:
            continue
        pair = f"covariates has the ID {listing([given])} in {name!r}, where da has "
        if isinstance(given, str) != isinstance(label, str):
            raise ValueError(
                f"{pair}{listing([label])}: one is a string, the other an integer, number or date. "
                "Give both one type, with astype, pd.to_datetime or the dtype of read_csv."
            )
        if isinstance(given, str) and spelling(given) == spelling(label):
            raise ValueError(
                f"{pair}{listing([label])}: they differ only by case or spaces. Spell them alike, "
                "as with .str.strip(), or drop that row if it is another sample."
            )


def normalized_id(label: Any) -> Any:
    """An ID without its type, case or spaces, so that 7, 7.0 and " 7" are equal."""
    text = spelling(str(label)).removesuffix(" 00:00:00")
    return int(whole[1]) if (whole := re.fullmatch(r"(-?\d+)(\.0*)?", text)) else text
