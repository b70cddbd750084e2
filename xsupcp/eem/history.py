"""The steps that an array has been through, as text in its attributes."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

ATTRIBUTE = "processing"
SPECTRAL = "spectral correction"
BLANK = "blank subtraction"
INNER_FILTER = "inner filter correction"
RAMAN = "Raman units"
DILUTION = "dilution"
SCATTER = "scatter removal"
NORMALIZATION = "normalization"
# The coordinate in which `normalize` keeps what it divided by.
SIZE = "normalized_by"


def steps(da: xr.DataArray) -> list[str]:
    """The names of the steps that `da` has been through, in order."""
    entries = str(da.attrs.get(ATTRIBUTE, "")).split("; ")
    return [entry.partition(" (")[0] for entry in entries if entry]


def check_new(da: xr.DataArray, step: str, advice: str = "") -> None:
    if step in steps(da):
        raise ValueError(
            f"da has had {step} already, says its attribute {ATTRIBUTE!r}, and must not have it "
            f"twice. {advice or 'Start from the array as it was before.'}"
        )


def after(result: xr.DataArray, source: xr.DataArray, step: str, details: str = "") -> xr.DataArray:
    """`result`, with the name, dimensions and attributes of its source, and one more step."""
    entry = f"{step} ({details})" if details else step
    result = result.transpose(*source.dims).rename(source.name)
    entries = filter(None, [source.attrs.get(ATTRIBUTE), entry])
    result.attrs = source.attrs | {ATTRIBUTE: "; ".join(entries)}
    return result


def units(da: xr.DataArray, attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The units among `attrs`, as attributes, or those that `normalize` took out of `da`."""
    attrs = da[SIZE].attrs if SIZE in da.coords else attrs
    return {"units": attrs["units"]} if "units" in attrs else {}
