"""Custom xarray indexes, such as NDPointIndex: taken off on the way in, and put back on results.

Few of them can be converted to pandas, sliced or stacked. So the rest of the package sees only
their coordinates, with a pandas index on each one that labels a dimension.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import xarray as xr
from xarray.indexes import PandasIndex


class CustomIndex(NamedTuple):
    xindex: xr.Index
    variables: Mapping[Hashable, xr.Variable]


def custom_indexes(data: Any) -> tuple[CustomIndex, ...]:
    """The non-pandas indexes of `data`, with copies of their coordinates. Empty if not xarray."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        return ()
    return tuple(
        CustomIndex(index, {name: variable.copy() for name, variable in variables.items()})
        for index, variables in data.xindexes.group_by_index()
        if not isinstance(index, PandasIndex)
    )


def plain_indexes(data: Any) -> Any:
    """A DataArray or Dataset with only pandas indexes. Anything else is returned as it is."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        return data
    known, variables = data.xindexes, dict(data.coords.variables)
    indexes = {name: index for name, index in known.items() if isinstance(index, PandasIndex)}
    unindexed = [name for name in variables if name not in indexes]
    # Also index a dimension's labels that have no index, as after selecting from a custom one.
    if not (changed := [name for name in unindexed if name in known or name in data.dims]):
        return data
    for name in changed:
        variable = variables.pop(name)
        if not set(variable.dims) <= set(data.dims):
            continue  # Only its index kept it on the array, as with the bounds of cells.
        variables[name] = variable = variable.to_base_variable()
        if variable.dims == (name,):
            index = PandasIndex.from_variables({name: variable.compute()}, options={})
            if name in known or index.index.is_unique:
                indexes[name] = index
                variables.update(index.create_variables({name: variable}))
    return _with_coords(data, variables, indexes)


def with_indexes(result: xr.DataArray, candidates: Sequence[CustomIndex]) -> xr.DataArray:
    """`result` with each custom index whose coordinates it has, whole and unchanged."""
    if not candidates:
        return result
    variables, indexes = dict(result.coords.variables), dict(result.xindexes)
    free = set(variables)
    for index, own in candidates:
        along = [name for name in own if set(own[name].dims) <= set(result.dims)]
        # The index must fit these dimensions, and its coordinates must be unchanged, not taken by
        # an earlier candidate, and not levels of a MultiIndex.
        if (
            along
            and all(index.should_add_coord_to_array(n, own[n], set(result.dims)) for n in own)
            and all(n in free and own[n].broadcast_equals(variables[n]) for n in along)
            and all(len(result.xindexes.get_all_coords(n, "ignore")) < 2 for n in along)
        ):
            free -= set(own)
            given = {name: variables.get(name, own[name]).to_base_variable() for name in own}
            variables |= given | dict(index.create_variables(given))
            indexes |= dict.fromkeys(own, index)
    return result if free == set(variables) else _with_coords(result, variables, indexes)


def _with_coords(data: Any, variables: Mapping[Any, Any], indexes: Mapping[Any, Any]) -> Any:
    coords = xr.Coordinates(variables, dict(indexes))
    if isinstance(data, xr.Dataset):
        own = {name: data.variables[name] for name in data.data_vars}
        return xr.Dataset(own, coords, data.attrs)
    return data.drop_vars(list(data.coords)).assign_coords(coords)
