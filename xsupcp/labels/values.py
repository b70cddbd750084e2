"""The one way in for an array's values: plain numbers, with NaN wherever one is missing."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.alerts import InputWarning, warn
from xsupcp.core.results import Array
from xsupcp.labels.samples import lazy_array

_FILLS = ("_FillValue", "missing_value")
# What undecoded data says of its scale, and what that is when it says nothing.
_PACKING = {"scale_factor": 1, "add_offset": 0}


def plain_values(
    da: xr.DataArray, sample_dims: Sequence[str], model_attrs: Mapping[Any, Any] | None = None
) -> xr.DataArray:
    """`da` without its masks, fill values and pint units, which are converted to a model's.

    Lazy data stays lazy, and the caller's array is never changed.
    """
    da = lazy_array(da, *sample_dims)
    values, attrs = da.data, dict(da.attrs)
    quantity = values if _is_quantity(values) else None
    if quantity is not None:
        values, attrs["units"] = quantity.magnitude, str(quantity.units)
    fills = _fill_values(attrs, values.dtype)
    if da.chunks is None:
        values = _unmasked(values, fills)
    else:  # Any block may be masked, whatever the array declares.
        dtype = _with_nan(values.dtype) if fills or np.ma.isMA(values._meta) else values.dtype
        meta = np.empty((0,) * values.ndim, dtype)
        values = values.map_blocks(_unmasked, fills, dtype, dtype=dtype, meta=meta)
    if model_attrs is not None:
        if quantity is not None and "units" in model_attrs:
            values, attrs["units"] = _converted(quantity, values, model_attrs["units"])
        _check_scale(attrs, model_attrs)
    plain = da.copy(deep=False, data=values)
    plain.attrs = attrs
    return plain


def plain_coords(da: xr.DataArray, model_coords: xr.Dataset | None = None) -> xr.DataArray:
    """`da` with no pint units on its coordinates, which are converted to those of a model's."""
    plain = {}
    for name, variable in da.coords.variables.items():
        if _is_quantity(quantity := variable._data):  # `data` would load a lazy one.
            values, units = quantity.magnitude, str(quantity.units)
            known = None if model_coords is None else model_coords.variables.get(name)
            if known is not None and "units" in known.attrs:
                values, units = _converted(
                    quantity, values, known.attrs["units"], f"{name!r} of da"
                )
            plain[name] = (variable.dims, values, variable.attrs | {"units": units})
    return da.drop_vars(list(plain)).assign_coords(plain) if plain else da


def _is_quantity(values: Any) -> bool:
    return hasattr(values, "magnitude") and hasattr(values, "units")


def _fill_values(attrs: Mapping[Any, Any], dtype: np.dtype) -> tuple[Any, ...]:
    """The declared fill values, rounded as the data would hold them."""
    fills = []
    for name in _FILLS:
        declared = np.ravel(attrs.get(name, ()))
        if declared.dtype.kind in "US":
            declared = np.array([float(text) for text in declared if _is_number(text)])
        if declared.dtype.kind in "iuf":
            with np.errstate(over="ignore"):
                fills += list(declared.astype(dtype) if dtype.kind == "f" else declared)
    return tuple(fill for fill in fills if fill == fill and dtype.kind != "b")


def _is_number(text: Any) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _with_nan(dtype: np.dtype) -> np.dtype:
    return dtype if dtype.kind == "f" else np.result_type(dtype, np.float32)


def _unmasked(block: Any, fills: Sequence[Any], dtype: np.dtype | None = None) -> Array:
    values, missing = np.asarray(block), np.ma.getmask(block)
    for fill in fills:
        missing = missing | (values == fill)
    if np.any(missing):
        return np.where(missing, np.nan, values.astype(_with_nan(values.dtype), copy=False))
    return values if dtype is None else values.astype(dtype, copy=False)


def _converted(quantity: Any, values: Any, units: Any, name: str = "da") -> tuple[Any, Any]:
    """The values in these units, and the units that they are then in."""
    try:
        return type(quantity)(values, quantity.units).to(str(units)).magnitude, units
    except TypeError as error:  # pint's DimensionalityError
        raise ValueError(
            f"{name} is in {quantity.units}, which cannot be converted to the model's {units}."
        ) from error
    except (AttributeError, ValueError):  # The model's are no units that pint knows.
        return values, str(quantity.units)


def _check_scale(attrs: Mapping[Any, Any], model_attrs: Mapping[Any, Any]) -> None:
    ours, theirs = model_attrs.get("units"), attrs.get("units")
    if ours is not None and theirs is not None and str(ours) != str(theirs):
        warn(
            f"da has units={theirs!r}, but the model was fitted in {ours!r}. Its values are used "
            "as they are. Convert them, or set da.attrs['units'] if the two are the same.",
            InputWarning,
        )
    for name, usual in _PACKING.items():
        if not np.array_equal(
            ours := model_attrs.get(name, usual), theirs := attrs.get(name, usual)
        ):
            warn(
                f"da is packed with {name}={theirs}, but the model's data had {ours}. Its values "
                "are used as they are. Decode both alike, as xarray does with mask_and_scale=True.",
                InputWarning,
            )
