"""Which coordinates, or which columns of a table, the caller asks for."""

import os
import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.covariates.formula.terms import formula_variables
from xsupcp.covariates.tables import Covariates, IndexCopy, as_pandas, is_formula
from xsupcp.labels.times import source_of

# The call to suggest for a file, by a pattern of its suffix.
_READERS = {
    "csv": "pd.read_csv(path)",
    "txt|dat|tsv|tab": "pd.read_csv(path, sep=None, engine='python')",
    "xls[xmb]?|ods": "pd.read_excel(path)",
    "parquet|pq": "pd.read_parquet(path)",
    "feather|arrow": "pd.read_feather(path)",
    "json": "pd.read_json(path)",
    "sav": "pd.read_spss(path)",
    "dta": "pd.read_stata(path)",
    "nc|zarr": "xr.open_dataset(path)",
    "npy": "np.load(path)",
}


def named_coordinates(covariates: Covariates) -> tuple[str, ...] | None:
    """The coordinates that names or a formula stand for, or None for values."""
    # A path can have a tilde too: "~/table.csv".
    if not isinstance(covariates, str) or re.match(r"~[/\\]|\s*[^~\s].*~", covariates):
        check_not_a_path(covariates)
    return formula_variables(str(covariates)) if is_formula(covariates) else _names(covariates)


def _names(covariates: Covariates) -> tuple[str, ...] | None:
    if isinstance(covariates, str):
        return (covariates,)
    if isinstance(covariates, list | tuple) and all(isinstance(name, str) for name in covariates):
        return tuple(covariates)
    return () if covariates is None else None


def check_coordinates(covariates: Covariates, da: xr.DataArray) -> None:
    """Refuse a name that is no coordinate, and looks like a path, a formula or a list."""
    names, known = () if is_formula(covariates) else _names(covariates) or (), set(da.coords)
    for name in (name for name in names if source_of(name, known) is None):
        check_not_a_path(name)
        start = f"covariates: {name!r} is not a coordinate of da, which has {listing(da.coords)}."
        parts = re.split(r"\s*[,;]\s*|\s+", name.strip())
        if len(parts) > 1 and set(parts) <= known:
            raise ValueError(f"{start} Give several names as a list: {parts}.")
        reads_one = known & set(re.findall(r"\w+", name)) or "+" in name
        if reads_one and re.search(r"[-+*:/^(~]", name):
            formula = "~ " + " + ".join(each.lstrip("~ ") for each in names)
            raise ValueError(f"{start} A formula is one string that starts with '~': {formula!r}.")


def check_not_a_path(given: Any) -> None:
    """Refuse an open file or a path. Call it only if `given` is not a coordinate's name."""
    is_text = isinstance(given, str)
    if not (is_text or isinstance(given, os.PathLike) or hasattr(given, "readline")):
        return
    path = str(given if is_text or isinstance(given, os.PathLike) else getattr(given, "name", ""))
    readers = [
        reader
        for suffix, reader in _READERS.items()
        if re.search(rf"\.({suffix})(\.(gz|bz2|xz|zip|zst))?$", path, re.IGNORECASE)
    ]
    if readers or not is_text or re.match(r"[.~]{0,2}[/\\]|\w+://", path) or os.path.isfile(path):
        raise (ValueError if is_text else TypeError)(
            f"covariates: {path or given!r} looks like a file, and files are not opened. Read it "
            f"first, as with {[*readers, _READERS['csv']][0]}, and pass the table."
        )


def resolve_formula(da: xr.DataArray, covariates: Covariates, formula: str | None) -> Covariates:
    """Resolve the two arguments: to the formula if it reads coordinates, or else to its table."""
    covariates = as_pandas(covariates)
    check_coordinates(covariates, da)
    if formula is None:
        return covariates
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be text like '~ age + site', not a {type(formula).__name__}."
        )
    if not is_formula(formula):
        raise ValueError(f"formula must start with '~': {'~ ' + formula!r}.")
    if is_formula(covariates):
        check_not_a_path(covariates)
        raise ValueError(
            f"covariates is a formula, {covariates!r}, and so is formula, {formula!r}. Give one: "
            "covariates may be the table that formula reads."
        )
    used, names = formula_variables(formula), named_coordinates(covariates)
    if names is not None:
        check_provided(used, names or list(da.coords), "covariates" if names else "da")
        return formula
    if isinstance(covariates, xr.Dataset):
        check_provided(used, list(covariates.variables))
    return drop_unreadable(covariates, used, [*da.dims, *da.xindexes])


def check_provided(used: Collection[str], known: Collection[Any], by: str = "covariates") -> None:
    if absent := [name for name in used if source_of(name, known) is None]:
        raise ValueError(
            f"formula uses {listing(absent)}, but {by} has only {listing(known)}. Correct the "
            f"name, or add it to {by}. A name with spaces needs back quotes."
        )


def drop_unreadable(covariates: Any, used: Collection[str], ids: Collection[Hashable]) -> Any:
    """Drop unused columns that `read` would refuse. Others stay, as they may be misnamed IDs."""
    if isinstance(covariates, xr.Dataset):
        return _used_variables(covariates, used)
    if not isinstance(covariates, pd.DataFrame | Mapping):
        return covariates
    names = [str(name) for name in covariates]
    sources = {source_of(name, names) for name in used}
    if isinstance(covariates, pd.DataFrame):
        labels = pd.Index(names)
        spare = labels.duplicated() & ~labels.isin([*sources, *ids])
        return covariates.loc[:, ~spare] if spare.any() else covariates
    needed = [key for key in covariates if str(key) in sources or key in ids]
    shapes = {_shape(covariates[key]) for key in needed} - {()}
    return {
        key: value
        for key, value in covariates.items()
        if key in needed or _shape(value) in (shapes or {_shape(value)}) - {None} | {()}
    }


def _shape(value: Any) -> tuple[int, ...] | None:
    """The shape of one value or a plain list, and None for anything else."""
    try:
        shape = np.shape(value)
    except ValueError:  # ragged
        return None
    is_labelled = isinstance(value, pd.Series | xr.DataArray)
    return None if len(shape) > 1 or (shape and is_labelled) else shape


def _used_variables(dataset: xr.Dataset, used: Collection[str]) -> xr.Dataset:
    """Keep only what is used, as data variables. A Dataset that lacks any of it is unchanged."""
    sources = [source_of(name, dataset.variables) for name in used]
    if not used or None in sources:
        return dataset
    names = list(dict.fromkeys(map(str, sources)))
    indexed = [name for name in names if name in dataset.xindexes]
    copies = {IndexCopy(name): dataset[name].variable.to_base_variable() for name in indexed}
    others = [name for name in names if name not in indexed]
    kept = dataset.reset_coords([name for name in others if name in dataset.coords])
    return kept.assign(copies)[[*others, *copies]]
