"""Turn an array's values into plain numbers, with NaN wherever one is missing."""

from collections.abc import Mapping, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.alerts import InputWarning, warn
from xsupcp.blocks.bands import BAND_BYTES
from xsupcp.blocks.dense import blanked, dense, is_sparse, with_nan
from xsupcp.blocks.lazy import check_dask
from xsupcp.blocks.stacking import map_blocks
from xsupcp.blocks.visit_array import VisitArray
from xsupcp.core.results import Array
from xsupcp.labels.markers import PACKING, Markers, declared_dtype, fills_by_band, markers_of

# Small stored chunks are joined until they hold 1/64 of the array, within these counts of values.
_FEWEST_JOINED = 2**17  # a smaller chunk would not repay the overhead of its Dask task
_MOST_JOINED = 2**20  # larger chunks would leave a pilot fit too few to choose from
_FEW_CHUNKS = 8  # up to this many, the overhead is small and nothing is joined


def plain_values(
    da: xr.DataArray,
    sample_dims: Sequence[str],
    model_attrs: Mapping[Any, Any] | None = None,
    will_stack: bool = False,
) -> xr.DataArray:
    """`da` in dense blocks, without masks, fill values or pint units.

    Pint units are converted to those in `model_attrs`. Lazy data stays lazy, and the caller's
    array is never changed. A lazy block may have a wider dtype than the array declares, so no later
    step may cast to the declared dtype. `will_stack` is for the variables of a Dataset.
    """
    if isinstance(da.variable._data, VisitArray):  # Its table has been through this.
        return da
    da = lazy_array(da, *sample_dims)
    values, attrs = da.data, dict(da.attrs)
    quantity = values if _is_quantity(values) else None
    if quantity is not None:
        values, attrs["units"] = quantity.magnitude, str(quantity.units)
    values = _mask_missing(da, values, will_stack)
    attrs.pop("_Unsigned", None)
    if model_attrs is not None:
        if quantity is not None and "units" in model_attrs:
            values, attrs["units"] = _converted(quantity, values, model_attrs["units"])
        _check_scale(attrs, model_attrs)
    plain = da.copy(deep=False, data=values)
    plain.attrs = attrs
    return plain


def plain_coords(da: xr.DataArray, model_coords: xr.Dataset | None = None) -> xr.DataArray:
    """Strip pint units from the coordinates, after converting to those of `model_coords`."""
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


def _mask_missing(da: xr.DataArray, values: Any, will_stack: bool) -> Any:
    """The values of `da`, with NaN for all that a mask or an attribute says is missing."""
    markers, dtype = markers_of(da, values), declared_dtype(da.attrs, values.dtype)
    plain = partial(_plain_block, markers=markers, attrs={"_Unsigned": da.attrs.get("_Unsigned")})
    if da.chunks is None:
        values = plain(values)
    else:  # Any block may be masked or sparse, whatever the array declares.
        check_dask()
        if markers or np.ma.isMA(getattr(values, "_meta", None)):
            dtype = with_nan(dtype)
        meta = np.empty((0,) * values.ndim, dtype)
        if will_stack:
            values = map_blocks(values, partial(plain, min_dtype=dtype), meta)
        else:
            values = values.map_blocks(partial(plain, min_dtype=dtype), dtype=dtype, meta=meta)
    if (fills := fills_by_band(da)) is not None:
        bands = xr.Variable(da.dims, values)
        values = bands.where(bands != fills).data
    return values


def _plain_block(
    block: Any, markers: Markers, attrs: Mapping[str, Any], min_dtype: np.dtype | None = None
) -> Array:
    values, hidden = dense(block)
    values = values.astype(declared_dtype(attrs, values.dtype), copy=False)
    values = blanked(values, hidden | markers.found_in(values))
    if min_dtype is None or values.dtype == min_dtype:
        return values
    return values.astype(np.promote_types(values.dtype, min_dtype), copy=False)


def _converted(quantity: Any, values: Any, units: Any, name: str = "da") -> tuple[Any, Any]:
    """The values in these units, and the units that they are then in."""
    try:
        return type(quantity)(values, quantity.units).to(str(units)).magnitude, units
    except TypeError as error:  # pint's DimensionalityError
        raise ValueError(
            f"{name} is in {quantity.units}, which cannot be converted to the model's {units}."
        ) from error
    except (AttributeError, ValueError):  # pint does not know the model's units
        return values, str(quantity.units)


def _check_scale(attrs: Mapping[Any, Any], model_attrs: Mapping[Any, Any]) -> None:
    ours, theirs = model_attrs.get("units"), attrs.get("units")
    if ours is not None and theirs is not None and str(ours) != str(theirs):
        warn(
            f"da has units={theirs!r}, but the model was fitted in {ours!r}. Its values are used "
            "as they are. Convert them, or set da.attrs['units'] if the two are the same.",
            InputWarning,
        )
    for name, usual in PACKING.items():
        if not np.array_equal(
            ours := model_attrs.get(name, usual), theirs := attrs.get(name, usual)
        ):
            warn(
                f"da is packed with {name}={theirs}, but the model's data had {ours}. Its values "
                "are used as they are. Decode both alike, as xarray does with mask_and_scale=True.",
                InputWarning,
            )


def lazy_array(da: xr.DataArray, *dims: str) -> xr.DataArray:
    """Wrap data in Dask if it is still in a file, or sparse and too large to make dense at once.

    The chunks are multiples of the store's own, or else bands along `dims`.
    """
    variable = da.variable
    if variable.chunks is not None or hasattr(variable._data, "magnitude"):
        return da
    if is_sparse(variable._data):
        if variable.size * variable.dtype.itemsize <= BAND_BYTES:
            return da
    elif variable._in_memory:  # xarray has no public test for this.
        return da
    check_dask()
    if stored := variable.encoding.get("preferred_chunks", {}):
        chunks = _join_chunks(stored, variable.sizes, dims)
    else:
        chunks = {name: "auto" if name in dims else -1 for name in variable.dims}
    return da.copy(deep=False, data=variable.chunk(chunks).data)


def _join_chunks(
    stored: Mapping[Any, Any], sizes: Mapping[Any, int], dims: tuple[str, ...]
) -> dict[Any, Any]:
    """Stored chunks, joined where they are small: first into whole samples, then into bands."""
    known = [name for name in sizes if isinstance(stored.get(name), int | np.integer)]
    chunks = {**sizes} | {name: min(stored[name], sizes[name]) for name in known}
    wanted = min(max(prod(sizes.values()) // 64, _FEWEST_JOINED), _MOST_JOINED)
    is_many = prod(sizes.values()) > _FEW_CHUNKS * prod(chunks.values())
    innermost_first = known[::-1] if is_many else []
    for name in sorted(innermost_first, key=lambda name: name in dims):
        times = max(wanted // max(prod(chunks.values()), 1), 1)
        chunks[name] = min(chunks[name] * times, sizes[name])
    return {name: chunks[name] if name in known else "auto" for name in sizes}
