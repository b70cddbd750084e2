"""A model as one Dataset: its arrays as variables, and the rest in a JSON manifest.

A field of `Fit`, `Parameters` or `Layout` that has no variable here goes into the manifest
unasked. So a new field needs only a default, for the files that were written without it.
"""

import json
import zlib
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.core.results import Array, Fit, Parameters
from xsupcp.covariates.coding import Coding
from xsupcp.labels.layout import Layout
from xsupcp.record import RankChoice, Record
from xsupcp.storage import coordinates
from xsupcp.storage.json_values import decode, encode, storable_attrs

_MANIFEST_ATTR = "xsupcp_manifest"
_PARAMETERS = ("coefficients", "factor_covariance", "noise_variance", "mean", "covariate_mean")
_RESULTS = ("scores", "log_likelihood", "history")
_TABLES = {"log_likelihood": "held_out_log_likelihood", "replication": "replication_by_rank"}
_RESERVED = (*_PARAMETERS, *_RESULTS, *_TABLES.values(), "design", "iteration", "rank", "fold")


def to_dataset(record: Record) -> xr.Dataset:
    layout, fit, parameters = record.layout, record.fit, record.fit.parameters
    optional = {"intercept": parameters.intercept, "replication": record.replication}
    by_component = {name: values for name, values in optional.items() if values is not None}
    has_splits = record.rank_selection and record.rank_selection.replication is not None
    names = coordinates.Names((*_RESERVED, *by_component, *["split"] * bool(has_splits)))
    samples = [names[dim] for dim in layout.sample_dims]
    component, other = names[layout.component_dim], names[layout.other_component_dim]
    covariate = names[layout.covariate_dim]
    coords, entries = coordinates.pack(layout.coords.coords, names)
    coords |= {
        component: xr.Variable(component, np.arange(1, parameters.rank + 1)),
        other: xr.Variable(other, np.arange(1, parameters.rank + 1)),
        covariate: xr.Variable(covariate, coordinates.as_text(np.array(record.coding.names))),
    }

    def by_sample(values: Array, dim: str) -> xr.Variable:
        return xr.Variable([*samples, dim], layout.from_rows(values))

    arrays = {
        "scores": by_sample(fit.scores, component),
        "coefficients": xr.Variable([covariate, component], parameters.coefficients),
        "factor_covariance": xr.Variable([component, other], parameters.factor_covariance),
        "noise_variance": xr.Variable((), parameters.noise_variance),
        "mean": xr.Variable(
            [names[dim] for dim in layout.feature_dims],
            parameters.mean.reshape(layout.feature_shape),
            coordinates.descriptive(layout.attrs),
        ),
        "covariate_mean": xr.Variable(covariate, parameters.covariate_mean),
        "design": by_sample(record.design, covariate),
        "log_likelihood": xr.Variable((), fit.log_likelihood),
        "history": xr.Variable("iteration", fit.history),
    }
    arrays |= {name: xr.Variable(component, values) for name, values in by_component.items()}
    loadings = [names.fresh("_".join(["loadings", *map(str, dims)])) for dims in layout.mode_dims]
    for name, dims, values in zip(loadings, layout.mode_dims, parameters.loadings, strict=True):
        shaped = values.reshape(*(layout.sizes[dim] for dim in dims), parameters.rank)
        arrays[name] = xr.Variable([*(names[dim] for dim in dims), component], shaped)

    manifest: dict[str, Any] = {
        "layout": vars(layout) | {"coords": entries, "attrs": storable_attrs(layout.attrs)},
        "coding": record.coding.to_json(),
        "parameters": _without(parameters, (*_PARAMETERS, "intercept")) | {"loadings": loadings},
        "fit": _without(fit, (*_RESULTS, "parameters")),
        "model": _without(
            record, ("layout", "coding", "design", "fit", "rank_selection", "replication")
        ),
        "by_component": list(by_component),
        "rank_selection": None,
    }
    if (selection := record.rank_selection) is not None:
        manifest["rank_selection"] = dict(vars(selection))
        for field, variable in _TABLES.items():
            if (table := getattr(selection, field)) is None:
                continue
            own: dict[Hashable, str] = {
                name: str(name) if name in table.dims else names.fresh(name)
                for name in table.coords
            }
            labels, entries = coordinates.pack(table.coords, {d: d for d in table.dims} | own)
            coords |= labels
            arrays[variable] = xr.Variable(table.dims, table.values)
            attrs = storable_attrs(table.attrs)
            manifest["rank_selection"][field] = {
                "name": table.name,
                "attrs": attrs,
                "coords": entries,
            }

    dataset = xr.Dataset(arrays, coords=xr.Coordinates(coords, indexes={}))
    manifest["checksums"] = {name: _checksum(v.values) for name, v in dataset.variables.items()}
    return dataset.assign_attrs({_MANIFEST_ATTR: json.dumps(encode(manifest), allow_nan=False)})


def from_dataset(dataset: xr.Dataset) -> Record:
    manifest = decode(json.loads(dataset.attrs[_MANIFEST_ATTR]))
    # Zarr reads a missing chunk as fill values, without a word.
    for name, checksum in manifest["checksums"].items():
        if name not in dataset.variables or _checksum(dataset[name].values) != checksum:
            raise ValueError(f"the variable {name!r} is missing or has changed")

    def read(name: str) -> Any:
        values = dataset[name].values
        return values if values.ndim else float(values)

    def as_matrix(name: str) -> Array:
        *rows, columns = dataset[name].shape
        return read(name).reshape(np.prod(rows, dtype=int), columns)

    described = manifest["layout"]
    layout = Layout(**described | {"coords": coordinates.unpack(dataset, described["coords"])})
    parameters = manifest["parameters"] | {name: read(name) for name in _PARAMETERS}
    parameters["loadings"] = tuple(map(as_matrix, parameters["loadings"]))
    parameters["mean"] = parameters["mean"].ravel()
    by_component = {name: read(name) for name in manifest.get("by_component", ())}
    parameters["intercept"] = by_component.get("intercept")
    fit = manifest["fit"] | {name: read(name) for name in _RESULTS}
    fit |= {"scores": layout.to_rows(as_matrix("scores")), "parameters": Parameters(**parameters)}
    return Record(
        layout=layout,
        coding=Coding.from_json(manifest["coding"]),
        design=layout.to_rows(as_matrix("design")),
        fit=Fit(**fit),
        rank_selection=_read_selection(dataset, manifest["rank_selection"]),
        replication=by_component.get("replication"),
        **manifest["model"],
    )


def _read_selection(dataset: xr.Dataset, fields: dict[str, Any] | None) -> RankChoice | None:
    if fields is None:
        return None
    for field, variable in _TABLES.items():
        if (described := fields.get(field)) is not None:
            stored, coords = (
                dataset[variable],
                coordinates.unpack(dataset, described["coords"]).coords,
            )
            fields[field] = xr.DataArray(
                stored.values, dims=stored.dims, **described | {"coords": coords}
            )
    return RankChoice(**fields)


def _without(instance: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name, value in vars(instance).items() if name not in names}


def _checksum(values: Array) -> int:
    if values.dtype.kind in "OUT":
        return zlib.crc32("\0".join(values.ravel().tolist()).encode())
    return zlib.crc32(np.ascontiguousarray(values, values.dtype.newbyteorder("<")).ravel().data)
