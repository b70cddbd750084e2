"""A model as one Dataset: its arrays as variables, and the rest in a JSON manifest.

Any field of `Fit`, `Parameters` or `Layout` that has no variable here goes into the manifest under
its own name. So a new field needs only a default, for older files, and no field may be renamed.
"""

import json
import zlib
from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.core.results import Array, Continuous, Fit, Parameters
from xsupcp.covariates.coding import Coding
from xsupcp.labels.layout import Layout
from xsupcp.record import RankChoice, Record
from xsupcp.storage import consistency, coordinates, noise_variables
from xsupcp.storage.json_values import check_ranges, decode, encode, storable_attrs

Variables = dict[Any, xr.Variable]

MANIFEST_ATTR = "xsupcp_manifest"
_PARAMETERS = ("coefficients", "factor_covariance", "noise_variance", "mean", "covariate_mean")
_RESULTS = ("scores", "log_likelihood", "history")
_TABLES = {"log_likelihood": "held_out_log_likelihood", "replication": "replication_by_rank"}
_RESIDUALS = "score_residuals"
_ARRAYS = (*_PARAMETERS, *_RESULTS, "design")
_RESERVED = (*_ARRAYS, _TABLES["log_likelihood"], "iteration", "rank", "fold")


def to_dataset(record: Record) -> xr.Dataset:
    """What a file holds. An attribute that JSON cannot hold becomes text, with a warning."""
    arrays, coords, manifest = pack(record)
    selection = manifest["rank_selection"] or {}
    tables = [selection[field] for field in _TABLES if selection.get(field)]
    for described in (manifest["layout"], *tables):
        for entry in (*described["coords"], described):
            entry["attrs"] = storable_attrs(entry["attrs"])
    dataset = _as_dataset(arrays, coords)
    manifest["checksums"] = {name: _checksum(v.values) for name, v in dataset.variables.items()}
    return dataset.assign_attrs({MANIFEST_ATTR: json.dumps(encode(manifest), allow_nan=False)})


def from_dataset(dataset: xr.Dataset) -> Record:
    """The inverse of `to_dataset`. Any other Dataset raises an error, of any type."""
    plain = json.loads(dataset.attrs[MANIFEST_ATTR])
    check_ranges(plain)
    manifest = decode(plain)
    consistency.check_manifest(manifest)
    # A missing chunk reads as fill values.
    for name in {*manifest["checksums"], *dataset.variables}:
        found = _checksum(dataset.variables[name].values) if name in dataset.variables else -1
        if found != manifest["checksums"].get(name):
            raise ValueError(f"the variable {name!r} is missing or has changed")
    record = unpack(dict(dataset.variables), manifest)
    consistency.check_record(record)

    # Saving it again must give the same variables.
    arrays, coords, _ = pack(record)
    again = _as_dataset(arrays, coords).variables
    consistency.require(set(again) == set(dataset.variables), "variables")
    for name, stored in dataset.variables.items():
        is_same = (stored.dims, stored.shape) == (again[name].dims, again[name].shape)
        consistency.require(is_same, f"variable {name!r}")
    (covariate,) = again["covariate_mean"].dims
    labels = dataset.variables[covariate].values.tolist()
    consistency.require(labels == again[covariate].values.tolist(), "covariates")
    return record


def pack(record: Record) -> tuple[Variables, Variables, dict[str, Any]]:
    """The data variables, the coordinates, and the manifest before it becomes JSON."""
    layout, fit, parameters = record.layout, record.fit, record.fit.parameters
    optional = {"intercept": parameters.intercept, "replication": record.replication}
    by_component = {name: values for name, values in optional.items() if values is not None}
    # The data's own names give way to those of the variables that this model has.
    reserved = [*_RESERVED, *by_component]
    if record.rank_selection and record.rank_selection.replication is not None:
        reserved += ["split", _TABLES["replication"]]
    if has_residuals := fit.score_residuals is not None:
        reserved.append(_RESIDUALS)
    names = coordinates.Names(reserved)
    samples = [names[dim] for dim in layout.sample_dims]
    component, other = names[layout.component_dim], names[layout.other_component_dim]
    covariate = names[layout.covariate_dim]
    coords, entries = coordinates.pack(layout.coords.coords, names)
    for dim in (component, other):
        coords[dim] = xr.Variable(dim, np.arange(1, parameters.rank + 1))
    coords[covariate] = xr.Variable(covariate, coordinates.as_text(np.array(record.coding.names)))

    def by_sample(values: Array, dim: str) -> xr.Variable:
        return xr.Variable([*samples, dim], layout.from_rows(values))

    def along(dims: tuple[str, ...], values: Array) -> xr.Variable:
        sizes = {**layout.sizes, layout.component_dim: parameters.rank}
        return xr.Variable([names[dim] for dim in dims], values.reshape([sizes[d] for d in dims]))

    def add(name: str, dims: tuple[str, ...], values: Array) -> str:
        arrays[fresh := names.fresh(name)] = along(dims, values)
        return fresh

    arrays = {
        "scores": by_sample(fit.scores, component),
        "coefficients": xr.Variable([covariate, component], parameters.coefficients),
        "factor_covariance": xr.Variable([component, other], parameters.factor_covariance),
        "noise_variance": xr.Variable((), float(parameters.noise_variance)),
        "mean": along(layout.feature_dims, parameters.mean),
        "covariate_mean": xr.Variable(covariate, parameters.covariate_mean),
        "design": by_sample(record.design, covariate),
        "log_likelihood": xr.Variable((), fit.log_likelihood),
        "history": xr.Variable("iteration", fit.history),
    }
    arrays["mean"].attrs = coordinates.descriptive(layout.attrs)
    arrays |= {name: xr.Variable(component, values) for name, values in by_component.items()}
    if fit.score_residuals is not None:
        arrays[_RESIDUALS] = by_sample(fit.score_residuals, component)
    noise = noise_variables.pack(record, add)
    loadings = [
        add("_".join(["loadings", *dims]), (*dims, layout.component_dim), values)
        for dims, values in zip(layout.mode_dims, parameters.loadings, strict=True)
    ]
    manifest = {
        "layout": _without(layout, ("custom_indexes",))
        | {"coords": entries, "attrs": dict(layout.attrs)},
        "coding": record.coding.to_json(),
        "parameters": _without(parameters, (*_PARAMETERS, "intercept", "noise"))
        | {"loadings": loadings},
        "fit": _without(fit, (*_RESULTS, "parameters", "collapsed", "sample_variances"))
        | {_RESIDUALS: has_residuals, "continuous": fit.continuous and list(fit.continuous)},
        "noise": noise,
        "model": _without(
            record, ("layout", "coding", "design", "fit", "rank_selection", "replication", "noise")
        ),
        "by_component": list(by_component),
        "rank_selection": _pack_selection(record.rank_selection, names, arrays, coords),
    }
    return arrays, coords, manifest


def unpack(variables: Variables, manifest: dict[str, Any]) -> Record:
    """The inverse of `pack`."""

    def read(name: str) -> Any:
        values = variables[name].values
        consistency.require(values.dtype.kind == "f" or not values.size, f"variable {name!r}")
        return values if values.ndim else float(values)

    def as_matrix(name: str) -> Array:
        *rows, columns = variables[name].shape
        return read(name).reshape(np.prod(rows, dtype=int), columns)

    described = manifest["layout"]
    coords = coordinates.unpack(variables, described["coords"])
    layout = Layout(**described | {"coords": coords}, custom_indexes=())
    samples, cells = variables["scores"].shape[:-1], variables["mean"].shape
    consistency.check_layout(layout, samples, cells)
    parameters = manifest["parameters"] | {name: read(name) for name in _PARAMETERS}
    parameters["loadings"] = tuple(map(as_matrix, parameters["loadings"]))
    parameters["mean"] = parameters["mean"].ravel()
    by_component = {name: read(name) for name in manifest.get("by_component", ())}
    parameters["intercept"] = by_component.get("intercept")
    fit = manifest["fit"] | {name: read(name) for name in _RESULTS}
    fit |= {"scores": layout.to_rows(as_matrix("scores")), "parameters": Parameters(**parameters)}
    fit[_RESIDUALS] = layout.to_rows(as_matrix(_RESIDUALS)) if fit.get(_RESIDUALS) else None
    fit["continuous"] = Continuous(*fit["continuous"]) if fit.get("continuous") else None
    noise, fit["sample_variances"] = noise_variables.unpack(manifest, layout, read)
    return Record(
        layout=layout,
        coding=Coding.from_json(manifest["coding"]),
        design=layout.to_rows(as_matrix("design")),
        fit=Fit(**fit),
        rank_selection=_unpack_selection(variables, manifest["rank_selection"]),
        replication=by_component.get("replication"),
        noise=noise,
        **manifest["model"],
    )


def _pack_selection(
    selection: RankChoice | None, names: coordinates.Names, arrays: Variables, coords: Variables
) -> dict[str, Any] | None:
    """Its entry in the manifest. Its tables are added to `arrays`, and their labels to `coords`."""
    if selection is None:
        return None
    stated = dict(vars(selection))
    for field, variable in _TABLES.items():
        if (table := stated[field]) is not None:
            own = {name: names.fresh(name) for name in table.coords if name not in table.dims}
            labels, entries = coordinates.pack(table.coords, {d: d for d in table.dims} | own)
            coords |= labels
            arrays[variable] = xr.Variable(table.dims, table.values)
            stated[field] = {"name": table.name, "attrs": table.attrs, "coords": entries}
    return stated


def _unpack_selection(variables: Variables, stated: dict[str, Any] | None) -> RankChoice | None:
    if stated is None:
        return None
    tables: dict[str, Any] = {}
    for field, variable in _TABLES.items():
        if (described := stated.get(field)) is not None:
            stored = variables[variable]
            coords = coordinates.unpack(variables, described["coords"]).coords
            tables[field] = xr.DataArray(
                stored.values, dims=stored.dims, **described | {"coords": coords}
            )
    choice = RankChoice(**stated | tables)
    consistency.require(type(stated["rank"]) is int and choice.rank >= 0, "rank")
    return choice


def _as_dataset(arrays: Variables, coords: Variables) -> xr.Dataset:
    return xr.Dataset(arrays, coords=xr.Coordinates(coords, indexes={}))


def _without(instance: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """The fields of a dataclass, less those named."""
    return {f.name: getattr(instance, f.name) for f in fields(instance) if f.name not in names}


def _checksum(values: Array) -> int:
    if values.dtype.kind in "OUT":
        return zlib.crc32("\0".join(values.ravel().tolist()).encode())
    return zlib.crc32(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).ravel().data)
