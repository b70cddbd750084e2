"""Find how a table was misread, such as with a title for its header, and say so in errors."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.alerts import listing
from xsupcp.covariates.identifiers import normalized_id, spelling
from xsupcp.covariates.tables import Table, read

# The names that pandas and Polars give to a column with an empty header.
_NO_HEADER = re.compile(r"Unnamed: [1-9]\d*|_duplicated_\d+|")
_TOP_ROWS = 20  # bounds the search for a header below a title


@contextmanager
def with_error_hints(
    covariates: Any, labels: Mapping[str, pd.Index], names: Iterable[str] = ()
) -> Iterator[None]:
    """If the block raises and the DataFrame looks misread, start the message with that cause.

    `labels` are those of each sample dimension, and `names` other columns that are expected.
    """
    try:
        yield
    except (TypeError, ValueError) as error:
        if not isinstance(covariates, pd.DataFrame) or type(error) not in (TypeError, ValueError):
            raise
        table = read(covariates, ())
        cause = _title_row_hint(covariates, [*labels, *names]) or _units_row_hint(table, labels)
        if cause := cause or id_column_hint(table, labels):
            raise type(error)(f"{cause} As it is: {error}") from None
        raise


def id_column_hint(table: Table, labels: Mapping[str, pd.Index]) -> str | None:
    """A hint that a column holds a dimension's labels under another name, or None."""
    levels = [] if table.index is None else table.index.names
    for dim, index in labels.items():
        if dim in table.columns or dim in levels or len(index) < 2:
            continue
        if name := _find_id_column(table, index):
            return (
                f"The column {name!r} of covariates seems to hold the labels of {dim!r}. To match "
                f"rows by it, rename it to {dim!r}."
            )
    return None


def _find_id_column(table: Table, labels: pd.Index) -> str | None:
    """The column that shares the most values with the labels, if it has most of them."""
    wanted, shared = set(map(normalized_id, labels)), {}
    for name, column in table.columns.items():
        present = column[~np.asarray(pd.isna(column))]
        if wanted.isdisjoint(map(normalized_id, present[:: len(present) // 1000 + 1])):
            continue  # None of about 1,000 values is a label, so skip the full comparison.
        values = set(map(normalized_id, present))
        count = len(values & wanted)
        # A measurement can equal some labels by chance. IDs are also nearly all distinct.
        is_key = len(values) >= 0.9 * table.n_rows or values == wanted
        if 2 * count > len(wanted) and is_key:
            shared[name] = count
    return max(shared, key=shared.__getitem__, default=None)


def _title_row_hint(frame: pd.DataFrame, expected: list[str]) -> str | None:
    """A hint if a top row is the real header: it has an expected name, or names unnamed columns."""
    header = [str(name) for name in frame.columns]
    absent = set(map(spelling, expected)) - set(
        map(spelling, map(str, [*header, *frame.index.names]))
    )
    lacks_names = 2 * sum(bool(_NO_HEADER.fullmatch(name)) for name in header) >= len(header)
    # Under a title without separators, pandas makes an index of all columns but the last.
    for position, (label, *cells) in enumerate(frame.head(_TOP_ROWS).itertuples(name=None)):
        row = [*(label if isinstance(label, tuple) else [label]), *cells]
        words = [cell for cell in row if _is_word(cell)]
        is_header = lacks_names and all(map(_is_word, cells)) and _has_numbers(frame, position + 1)
        # A category's level may equal an expected name too, but it would occur more than once.
        names = [word for word in words if spelling(word) in absent]
        if is_header or any(frame.isin([name]).to_numpy().sum() <= 1 for name in names):
            skip = position + (header != [str(i) for i in range(len(header))])
            return (
                f"The header of covariates, {listing(words)}, seems to be among its rows, below a "
                f"title such as {header[0]!r}. Read the file with header={skip}, or skiprows=."
            )
    return None


def _units_row_hint(table: Table, labels: Mapping[str, pd.Index]) -> str | None:
    """A hint if the first row holds units: it matches no sample, and has words above numbers."""
    if table.n_rows < 3:
        return None
    for dim, index in labels.items():
        named = table.index is not None and table.index.name == dim
        ids: Any = table.columns.get(dim, table.index if named else None)
        if ids is None and table.n_rows == len(index):
            return None
        if ids is not None and normalized_id(ids[0]) in set(map(normalized_id, index)):
            return None
    tops = [column[0] for column in table.columns.values() if _are_numbers(column[1:])]
    units = [top for top in tops if _is_word(top)]
    if not units or not all(_is_word(top) or pd.isna(top) for top in tops):
        return None
    return (
        f"The first row of covariates seems to hold units, such as {listing(units)}, which turn "
        "the numbers below into text. Read the file with skiprows=[1]."
    )


def _is_word(cell: Any) -> bool:
    return isinstance(cell, str) and not re.fullmatch(
        r"\s*[<>]?[-+\d.,\s]*\d([eE][-+]?\d+)?\s*", cell
    )


def _are_numbers(cells: Any) -> bool:
    present = [cell for cell in np.asarray(cells, dtype=object)[:100] if np.all(pd.notna(cell))]
    return bool(present) and not any(map(_is_word, present))


def _has_numbers(frame: pd.DataFrame, start: int) -> bool:
    return any(_are_numbers(column.iloc[start:]) for _, column in frame.items())
