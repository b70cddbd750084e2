"""A Dataset's variables as one more mode of an array."""

import json
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.labels.checks import check_array, listing
from xsupcp.labels.values import plain_values

Data = xr.DataArray | xr.Dataset

VARIABLE = "variable"
# The attribute of the array that keeps these attributes of each variable: as JSON, for netCDF.
_OWN, _KEPT = "variable_attrs", ("units", "scale_factor", "add_offset", "long_name")


def stacked(
    data: Data,
    of_samples: Collection[Hashable] = (),
    sample_dims: Collection[Hashable] = (),
    model_attrs: Mapping[Any, Any] | None = None,
) -> xr.DataArray:
    """A Dataset as an array, with the variables in `of_samples` as coordinates. An array stays."""
    if not isinstance(data, xr.Dataset):
        return data
    data = data.set_coords([name for name in data.data_vars if name in of_samples])
    dims = _common_dims(data)
    bands = [str(dim) for dim in dims if dim in sample_dims] or list(map(str, dims[:1]))
    known, own, variables = _own_attrs(model_attrs or {}), {}, []
    for name, da in data.data_vars.items():
        try:
            check_array(da)
            plain = plain_values(da, bands, known.get(str(name)))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In the variable {name!r}: {error}") from None
        own[str(name)] = {key: plain.attrs[key] for key in _KEPT if key in plain.attrs}
        variables.append(plain.variable.transpose(*dims))
    values = xr.Variable.concat(variables, VARIABLE, combine_attrs="drop").transpose(
        *dims, VARIABLE
    )
    values = values if values.chunks is None else values.chunk({VARIABLE: -1})
    coords = data.coords.to_dataset().drop_dims(set(data.dims) - set(dims), errors="ignore")
    coords = coords.assign_coords({VARIABLE: np.array(list(own), dtype=object)})
    array = xr.DataArray(values, coords.coords, attrs={_OWN: json.dumps(own, default=_plain)})
    return array.rename(None)


def like(data: Data, result: xr.DataArray) -> Data:
    """A result that is as large as the data, as a Dataset if that was one."""
    if not isinstance(data, xr.Dataset):
        return result
    own, names = _own_attrs(result.attrs), {str(name): name for name in data.data_vars}
    split = result.drop_attrs(deep=False).to_dataset(VARIABLE)
    for name in list(split.data_vars):
        given = data[names[str(name)]] if name in names else split[name]
        split[name] = (
            split[name].transpose(*given.dims).assign_attrs(given.attrs | own.get(name, {}))
        )
    split = split.rename(
        {name: old for name, old in names.items() if name != old and name in split}
    )
    return split.reset_coords(
        [name for name in data.data_vars if name in split.coords]
    ).assign_attrs(data.attrs)


def _own_attrs(attrs: Mapping[Any, Any]) -> dict[Any, dict[str, Any]]:
    try:
        own = json.loads(attrs.get(_OWN, "{}"))
        return {name: dict(kept) for name, kept in own.items()}
    except (AttributeError, TypeError, ValueError):  # An array's own attribute of that name.
        return {}


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _common_dims(data: xr.Dataset) -> tuple[Hashable, ...]:
    if not data.data_vars:
        raise ValueError("The Dataset has no data variables but its covariates, so nothing to fit.")
    if VARIABLE in data.dims or VARIABLE in data.coords:
        raise ValueError(
            f"The Dataset already uses the name {VARIABLE!r}, which its variables get as a mode. "
            "Rename that dimension or coordinate."
        )
    first = max(data.data_vars, key=lambda name: data[name].ndim)
    dims = data[first].dims
    if others := [name for name, da in data.data_vars.items() if set(da.dims) != set(dims)]:
        raise ValueError(
            f"The variable {others[0]!r} lies along {listing(data[others[0]].dims) or 'nothing'}, "
            f"but {first!r} along {listing(dims)}. Variables must share their dimensions to make "
            f"a mode. Leave the others out with ds.drop_vars({others!r}), or keep them as "
            "coordinates with ds.set_coords, for the data that you fit and for any new data."
        )
    return dims
