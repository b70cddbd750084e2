"""Mistakes in a study's IDs and times, whether it comes as a long table or as an array."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import InputWarning, listing, warn
from xsupcp.core.results import Array

# A time is far if the gap before it is longer than the range of the times on its other side...
FAR = 1.0
# ...and no more than one visit in this many lies beyond that gap. More would be a planned visit.
ONE_IN = 50
# With fewer visits than this, their range says too little.
FEWEST_VISITS = 20


def is_blank(labels: pd.Index) -> Array:
    """A mask of the labels that are missing, or text with nothing in it."""
    blank = np.asarray(labels.to_flat_index().isna())
    if labels.dtype.kind in "OUT":
        return blank | np.array([isinstance(v, str) and not v.strip() for v in labels], bool)
    return blank


def check_visits_differ(
    samples: Array, positions: Array, ids: pd.Index, times: pd.Index, rows: pd.Index
) -> None:
    """Refuse two rows for one subject at one time."""
    keys = pd.Index(samples * len(times) + positions)
    if (again := np.flatnonzero(keys.duplicated())).size:
        first = again[0]
        more = f", as are {len(again) - 1:,} more" * (len(again) > 1)
        raise ValueError(
            f"The visit of {ids.name!r} {listing([ids[samples[first]]])} at {times.name!r} "
            f"{listing([times[positions[first]]])} is repeated, in the rows "
            f"{listing(rows[keys == keys[first]])}{more}. Drop the duplicates, or average them "
            f"with table.groupby({[ids.name, times.name]}, as_index=False).mean()."
        )


def check_one_value(values: pd.Index, samples: Array, ids: pd.Index, name: Hashable) -> None:
    """Refuse a column that changes between the rows of a subject."""
    codes, firsts = pd.factorize(values)[0], np.unique(samples, return_index=True)[1][samples]
    if (changed := np.flatnonzero(codes != codes[firsts])).size:
        row = changed[0]
        raise ValueError(
            f"{name!r} must have one value for each {ids.name!r}, but changes between the visits "
            f"of {listing(ids[np.unique(samples[changed])])}, as from "
            f"{listing([values[firsts[row]]])} to {listing([values[row]])}. Give all rows of a "
            f"subject one value, as with table.groupby({ids.name!r}).transform('first')."
        )


def check_ids(ids: pd.Index, dim: str, spelling: Callable[[Any], Any]) -> None:
    """Refuse a subject without an ID, and warn of IDs that have the same `spelling`."""
    if (blank := is_blank(ids)).any():
        raise ValueError(
            f"Along {dim!r}, the samples at positions {listing(np.flatnonzero(blank))} have no ID, "
            "so they may hold the visits of several subjects. Fill it in, or drop those visits."
        )
    if ids.dtype.kind not in "OUT" or ids.nlevels > 1:
        return
    spelled = pd.Index([spelling(each) for each in ids], dtype=object)
    if (again := spelled.duplicated()).any():
        more = f", as do {again.sum() - 1:,} more" * bool(again.sum() > 1)
        warn(
            f"The IDs {listing(ids[spelled == spelled[again][0]])} in {dim!r} differ only by case, "
            f"spaces or type{more}. They are taken as different subjects. If they are one, spell "
            "them alike, as with .str.strip().str.upper().",
            InputWarning,
        )


def warn_of_far_times(axis: Array, positions: Array, times: pd.Index, dim: str) -> None:
    """Warn of a few visits far from all others. `axis` has the `times` as numbers."""
    if len(positions) < FEWEST_VISITS:
        return
    line, few = np.sort(axis[positions]), max(len(positions) // ONE_IN, 2)
    if line[few] == line[-few - 1]:
        return
    is_far = np.zeros(len(axis), bool)
    for sign, values in ((1, line), (-1, -line[::-1])):
        tail = values[-few - 1 :]
        if (gaps := np.diff(tail) > FAR * (tail[:-1] - values[few])).any():
            is_far |= sign * axis > tail[gaps.argmax()]
    if (far := is_far[positions]).any():
        others = times[positions[~far]]
        warn(
            f"Along {dim!r}, {listing(times[np.unique(positions[far])])} lies far from all other "
            f"visits, which run from {others.min()} to {others.max()}. If that is a slip or a code "
            "for an unknown time, correct or drop it: it stretches the curves over the gap.",
            InputWarning,
        )


def warn_of_misplaced_rows(table: Any, da: xr.DataArray, sample_dims: tuple[str, ...]) -> None:
    """Warn if `da` seems to be made from a table of covariates that has rows without a label.

    pandas and xarray put such a row at the last label, so only the table still shows the slip.
    """
    if not isinstance(table, pd.DataFrame | pd.Series):
        return
    index: Any = table.index
    keys = {name: index.get_level_values(name) for name in index.names if name}
    if isinstance(table, pd.DataFrame) and table.columns.is_unique:
        keys |= {dim: pd.Index(table[dim]) for dim in da.dims if dim in table.columns}
    keys = {dim: keys[dim] for dim in da.dims if dim in keys and dim in da.indexes}
    if not set(keys) & set(sample_dims) or set(keys) <= set(sample_dims):
        return
    rows = np.flatnonzero(np.any([key.isna() for key in keys.values()], axis=0))
    rows = rows[pd.DataFrame(table.iloc[rows]).notna().any(axis=1)]  # Empty lines do no harm.
    if not rows.size:
        return
    places = {}
    for dim, key in keys.items():
        labels, known = key[rows].astype(object), key.dropna()
        last = pd.factorize(known, sort=True)[1][-1] if len(known) else None
        places[dim] = da.indexes[dim].get_indexer(labels.where(labels.notna(), last))
    is_here = np.all([each >= 0 for each in places.values()], axis=0)
    if da.chunks is None and is_here.any():  # Lazy data is not read for this.
        cells = da.variable.isel({d: xr.Variable("", p[is_here]) for d, p in places.items()})
        is_here[is_here] = cells.notnull().any([dim for dim in cells.dims if dim != ""]).values
    if (rows := rows[is_here]).size:
        blank = [dim for dim, key in keys.items() if key[rows].hasnans]
        warn(
            f"covariates has no {' or '.join(map(repr, blank))} in the rows "
            f"{listing(table.index[rows])}. If da was made from this table, to_xarray has put them "
            f"at the last {' or '.join(map(repr, blank))}. Fill them in, or drop them first with "
            f"table.dropna(subset={blank}).",
            InputWarning,
        )
