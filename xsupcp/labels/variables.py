"""A Dataset's variables as one more mode of an array."""

import json
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.blocks.stacking import stack, unstack
from xsupcp.labels.checks import check_array, listing
from xsupcp.labels.metadata import PACKING, links, true_attrs
from xsupcp.labels.values import plain_values

Data = xr.DataArray | xr.Dataset

VARIABLE = "variable"
# The attribute of the array that keeps these attributes of each variable: as JSON, for netCDF.
_OWN, _KEPT = "variable_attrs", ("units", *PACKING, "long_name")


def stacked(
    data: Data,
    of_samples: Collection[Hashable] = (),
    sample_dims: Collection[Hashable] = (),
    model_attrs: Mapping[Any, Any] | None = None,
) -> xr.DataArray:
    """A Dataset as an array, with the variables in `of_samples` as coordinates. An array stays."""
    if not isinstance(data, xr.Dataset):
        return data
    data = data.set_coords([name for name in set(of_samples) if name in data.data_vars])
    dims = _common_dims(data)
    bands = [str(dim) for dim in dims if dim in sample_dims] or list(map(str, dims[:1]))
    known, own, arrays = _own_attrs(model_attrs or {}), {}, []
    for name, variable in data_variables(data).items():
        da = xr.DataArray(variable, name=name)
        da.encoding = variable.encoding  # It has the chunks of the store.
        try:
            check_array(da)
            plain = plain_values(da, bands, known.get(str(name)))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In the variable {name!r}: {error}") from None
        own[str(name)] = {key: plain.attrs[key] for key in _KEPT if key in plain.attrs}
        arrays.append(plain.variable.transpose(*dims).data)
    first = data[next(iter(data.data_vars))]
    coords = first.coords.assign({VARIABLE: np.array(list(own), dtype=object)})
    attrs = {_OWN: json.dumps(own, default=_plain)}
    array = xr.DataArray(stack(arrays), coords, (*dims, VARIABLE), attrs=attrs).rename(None)
    array.encoding = links(first.encoding)
    return array


def like(data: Data, result: xr.DataArray, is_difference: bool = False) -> Data:
    """A result that is as large as the data, as a Dataset if that was one."""
    if not isinstance(data, xr.Dataset):
        return result
    own, given = _own_attrs(result.attrs), data_variables(data)
    names = {str(name): name for name in given}
    whole = result.variable.transpose(..., VARIABLE)
    variables = {}
    for label, values in zip(result[VARIABLE].values, unstack(whole.data), strict=True):
        name, variable = names.get(label, label), xr.Variable(whole.dims[:-1], values)
        source = given.get(name, variable)  # The model may have a variable that the data lacks.
        variable = variable.transpose(*source.dims)
        variable.attrs = true_attrs(source.attrs | own.get(label, {}), is_difference)
        variable.encoding = links(source.encoding)
        variables[name] = variable
    coords = result.coords.to_dataset().drop_dims(VARIABLE).coords
    split = xr.Dataset(variables, coords, data.attrs)
    return split.reset_coords([name for name in given if name in coords])


def data_variables(data: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Without coordinates: to find those, ``data[name]`` goes through all the other variables."""
    return {name: data.variables[name] for name in data.data_vars}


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
    variables = data_variables(data)
    first = max(variables, key=lambda name: variables[name].ndim)
    dims = variables[first].dims
    if others := [name for name, each in variables.items() if set(each.dims) != set(dims)]:
        raise ValueError(
            f"The variable {others[0]!r} lies along {listing(data[others[0]].dims) or 'nothing'}, "
            f"but {first!r} along {listing(dims)}. Variables must share their dimensions to make "
            f"a mode. Leave the others out with ds.drop_vars({others!r}), or keep them as "
            "coordinates with ds.set_coords, for the data that you fit and for any new data."
        )
    return dims
