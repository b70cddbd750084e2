"""A Dataset's variables as one more mode of an array."""

import json
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.blocks.stacking import Combine, stack, unstack, unstack_combined
from xsupcp.labels.array_checks import check_array
from xsupcp.labels.long_table import as_table, visits_in
from xsupcp.labels.markers import PACKING
from xsupcp.labels.metadata import links, result_attrs, without_storage
from xsupcp.labels.values import plain_values

Data = xr.DataArray | xr.Dataset

VARIABLE = "variable"
# The attributes that a model remembers for each variable.
_KEPT_ATTRS = ("units", *PACKING, "long_name")
# The stacked array holds them in this one attribute, as JSON text so that netCDF can store it.
_ATTRS_KEY = "variable_attrs"


def stacked(
    data: Data,
    of_samples: Collection[Hashable] = (),
    sample_dims: Collection[Hashable] = (),
    model_attrs: Mapping[Any, Any] | None = None,
) -> xr.DataArray:
    """Stack a Dataset's variables, except `of_samples`, which become coordinates."""
    if not isinstance(data, xr.Dataset):
        return data
    data = data.set_coords([name for name in set(of_samples) if name in data.data_vars])
    dims = _common_dims(data)
    bands = [str(dim) for dim in dims if dim in sample_dims] or list(map(str, dims[:1]))
    known, own, arrays = _variable_attrs(model_attrs or {}), {}, []
    for name, variable in data_variables(data).items():
        da = xr.DataArray(_plain_column(variable) if len(dims) == 1 else variable, name=name)
        da.encoding = variable.encoding  # It has the chunks of the store.
        try:
            check_array(da)
            plain = plain_values(da, bands, known.get(str(name)), will_stack=True)
        except (TypeError, ValueError) as error:
            raise type(error)(f"In the variable {name!r}: {error}") from None
        own[str(name)] = {key: plain.attrs[key] for key in _KEPT_ATTRS if key in plain.attrs}
        arrays.append(plain.variable.transpose(*dims).data)
    first = data[next(iter(data.data_vars))]
    coords = first.coords.assign({VARIABLE: np.array(list(own), dtype=object)})
    attrs = {_ATTRS_KEY: json.dumps(own, default=_to_json)}
    array = xr.DataArray(stack(arrays), coords, (*dims, VARIABLE), attrs=attrs).rename(None)
    array.encoding = links(first.encoding)
    return array


def in_form_of(
    data: Data,
    result: xr.DataArray,
    is_difference: bool = False,
    made_by: tuple[Combine, Any, Any] | None = None,
) -> Data:
    """Give a data-shaped result the rows of a long table, and the variables of a Dataset.

    `made_by` has the elementwise function that gave `result`, and its arguments: the values of
    ``stacked(data)``, and an array of their shape. Lazy variables are then made one by one.
    """
    if not isinstance(data, xr.Dataset):
        return as_table(result, data)
    if visits_in(result) is not None:
        fitted = set(result[VARIABLE].values)
        result = as_table(result, data.drop_vars([n for n in data.data_vars if str(n) in fitted]))
    own, given = _variable_attrs(result.attrs), data_variables(data)
    names = {str(name): name for name in given}
    whole = result.variable.transpose(..., VARIABLE)
    parts = unstack_combined(*made_by) if made_by and whole.chunks else unstack(whole.data)
    variables = {}
    for label, values in zip(result[VARIABLE].values, parts, strict=True):
        name, variable = names.get(label, label), xr.Variable(whole.dims[:-1], values)
        source = given.get(name, variable)  # The model may have a variable that the data lacks.
        variable = variable.transpose(*source.dims)
        variable.attrs = result_attrs(source.attrs | own.get(label, {}), is_difference)
        variable.encoding = links(source.encoding)
        variables[name] = variable
    coords = result.coords.to_dataset().drop_dims(VARIABLE).coords
    split = xr.Dataset(variables, coords, data.attrs).assign_coords(_bounds(data, coords))
    return split.reset_coords([name for name in given if name in coords])


def _bounds(data: xr.Dataset, coords: xr.Coordinates) -> dict[Hashable, xr.Variable]:
    """The bounds of each unchanged coordinate. An array cannot hold their extra dimension."""
    found, known = {}, data.coords.variables
    for name, variable in coords.variables.items():
        old = known.get(name, variable)
        bounds = (old.encoding | old.attrs).get("bounds")
        is_lost = isinstance(bounds, str) and bounds in known and bounds not in coords
        if is_lost and variable.equals(old):
            found[bounds] = without_storage(xr.DataArray(known[bounds])).variable
    return found


def data_variables(data: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The bare variables. ``data[name]`` scans all the others, so a loop over it is quadratic."""
    return {name: data.variables[name] for name in data.data_vars}


def _plain_column(variable: xr.Variable) -> xr.Variable:
    """With floats in the place of pandas' nullable and Arrow numbers."""
    if isinstance(dtype := variable.dtype, np.dtype) or dtype.kind not in "biuf":
        return variable
    values = variable.to_index().to_numpy(float, na_value=np.nan)
    return xr.Variable(variable.dims, values, variable.attrs)


def _variable_attrs(attrs: Mapping[Any, Any]) -> dict[Any, dict[str, Any]]:
    try:
        own = json.loads(attrs.get(_ATTRS_KEY, "{}"))
        return {name: dict(kept) for name, kept in own.items()}
    except (AttributeError, TypeError, ValueError):  # The user's own attribute has that name.
        return {}


def _to_json(value: Any) -> Any:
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
            f"The variable {others[0]!r} lies along {listing(data[others[0]].dims)}, "
            f"but {first!r} along {listing(dims)}. Variables must share their dimensions to make "
            f"a mode. Leave the others out with ds.drop_vars({others!r}), or keep them as "
            "coordinates with ds.set_coords, for the data that you fit and for any new data."
        )
    return dims
