"""Give each sample its own blank, absorbance or dilution, by label."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.eem.names import parse
from xsupcp.eem.pairing import namesakes, warn_if_loose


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
    if (places < 0).any():
        places = np.where(places < 0, _by_name(wanted, offered, name), places)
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
    if isinstance(given, Mapping | pd.Series):
        series = pd.Series(given)
        given = xr.DataArray(series.to_numpy(), {"sample": list(series.index)})
    if isinstance(given, str):
        if given not in da.coords:
            raise ValueError(f"{name}={given!r} is not among the coordinates {listing(da.coords)}.")
        found = da[given].reset_coords(drop=True)
    elif isinstance(given, xr.DataArray) and set(given.dims) <= {"sample"}:
        # A blank's factor may also be given for each sample, whichever blank that has.
        if is_blank and _has_labels(given, da, "sample") and not _has_labels(given, da, "blank"):
            is_blank = False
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


def which(da: xr.DataArray, flags: Any) -> str:
    """The samples that are flagged, for a message."""
    flags = np.asarray(flags)
    if "sample" in da.indexes and flags.shape == da["sample"].shape:
        return listing(da["sample"].values[flags].tolist())
    return "the samples"


def _has_labels(given: xr.DataArray, da: xr.DataArray, by: str) -> bool:
    return by in da.coords and set(np.ravel(da[by])) <= set(given.indexes.get("sample", ()))


def _by_name(wanted: pd.Index, offered: pd.Index, name: str) -> np.ndarray:
    """The place of each label's only namesake, or -1."""
    codes, labels = pd.factorize(wanted, use_na_sentinel=False)
    parsed = parse([*labels, *offered])
    ours, theirs = parsed[: len(labels)], parsed[len(labels) :]
    places = [found[0] if len(found) == 1 else -1 for found in namesakes(ours, theirs)]
    if min(places) >= 0:
        warn_if_loose([(each, theirs[j]) for each, j in zip(ours, places, strict=True)], name)
    return np.array(places)[codes]
