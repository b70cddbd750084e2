"""Give each sample its own blank, absorbance or dilution, by label."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.labels.checks import listing

# Aqualog names a sample's files by these endings: sample, blank, processed and absorbance.
_ENDING = re.compile(r"(?:SEM|BEM|PEM|ABS)$")


def match_samples(
    da: xr.DataArray, other: xr.DataArray, name: str, is_blank: bool = False
) -> xr.DataArray:
    """`other` along the samples of `da`, or without samples if one is to serve for all.

    A single blank serves for all. Several are chosen by the coordinate ``blank``, if there is one.
    """
    if "sample" not in other.dims:
        return other.reset_coords(drop=True)
    by = "blank" if is_blank and "blank" in da.coords else "sample"
    if is_blank and by == "sample" and other.sizes["sample"] == 1:
        return other.isel(sample=0).reset_coords(drop=True)
    if by not in da.coords or "sample" not in other.indexes:
        raise ValueError(f"da and {name} both need labels along 'sample', to be matched by them.")
    wanted, offered = pd.Index(np.ravel(da[by])), other.indexes["sample"]
    if offered.has_duplicates:
        raise ValueError(f"{name} has {listing(offered[offered.duplicated()])} more than once.")
    places = offered.get_indexer(wanted)
    if (places < 0).any() and (bare := _without_endings(offered)).is_unique:
        places = np.where(places < 0, bare.get_indexer(_without_endings(wanted)), places)
    if (places < 0).any():
        advice = "Make the labels agree with assign_coords"
        if is_blank and by != "blank":
            advice = "Name each sample's blank in a coordinate 'blank' of da"
        raise ValueError(
            f"{name} has nothing for {listing(wanted[places < 0].unique())}: it has "
            f"{listing(offered)}. {advice}, or take one for all with .sel(sample=...)."
        )
    other = other.reset_coords(drop=True).drop_vars("sample")
    return other.isel(sample=xr.Variable(da[by].dims, places.reshape(da[by].shape)))


def factors(da: xr.DataArray, given: Any, name: str, is_blank: bool = False) -> xr.DataArray:
    """A positive factor for each sample, from one number, a coordinate's name, or a mapping."""
    if isinstance(given, str):
        if given not in da.coords:
            raise ValueError(f"{name}={given!r} is not among the coordinates {listing(da.coords)}.")
        found = da[given].reset_coords(drop=True)
    elif isinstance(given, Mapping | pd.Series):
        series = pd.Series(given)
        labelled = xr.DataArray(series.to_numpy(), {"sample": list(series.index)})
        found = match_samples(da, labelled, name, is_blank)
    elif isinstance(given, xr.DataArray) and set(given.dims) <= {"sample"}:
        found = match_samples(da, given, name, is_blank)
    elif isinstance(given, int | float | np.number) and not isinstance(given, bool):
        found = xr.DataArray(given)
    else:
        raise TypeError(
            f"{name} must be a number, a coordinate's name, or a dict, Series or DataArray by "
            f"sample, not a {type(given).__name__}."
        )
    if found.dtype.kind not in "iuf" or (
        found.chunks is None and not (np.isfinite(found) & (found > 0)).all()
    ):
        raise ValueError(f"{name} must be a positive number for every sample.")
    return found


def _without_endings(labels: pd.Index) -> pd.Index:
    return pd.Index([_ENDING.sub("", str(label)) for label in labels])
