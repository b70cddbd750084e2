"""The training samples' covariates and coordinates, to colour or place their scores by."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.alerts import listing
from xsupcp.core.results import Array
from xsupcp.covariates.coding import Coding
from xsupcp.plot.scales import Scale, scale_of
from xsupcp.record import Record


@dataclass(frozen=True, eq=False)
class SampleValues:
    """A value for each sample, in C order."""

    scale: Scale  # of the distinct values
    codes: Array  # each sample's place on the scale, or -1 if it has no value

    @classmethod
    def of(cls, values: Any, name: str, attrs: dict[Any, Any]) -> SampleValues:
        index = pd.Index(values, tupleize_cols=False)
        if index.dtype.kind == "f":
            index = index.where(np.isfinite(index))
        elif index.dtype == object and len(index) and hasattr(index[0], "calendar"):
            index = xr.CFTimeIndex(index)
        if isinstance(index, pd.CategoricalIndex):
            index = index.remove_unused_categories()
            codes, levels = np.asarray(index.codes), pd.Index(map(str, index.categories))
        else:
            codes, levels = pd.factorize(index)
        scale = scale_of(xr.DataArray(np.empty(len(levels)), {name: (name, levels)}, name), name)
        scale = replace(
            scale,
            title=str(attrs.get("long_name", name)),
            units=scale.units or str(attrs.get("units", "")),
        )
        names = list(scale.names)
        if names and (not isinstance(index, pd.CategoricalIndex) or names == sorted(names)):
            order = sorted(range(len(names)), key=lambda i: _natural_sort_key(names[i]))
            scale = replace(scale, order=np.array(order), names=tuple(names[i] for i in order))
        return cls(scale, np.r_[np.argsort(scale.order), -1].astype(int)[codes])

    @property
    def positions(self) -> Array:
        """Where each sample is along an axis, or NaN."""
        return np.r_[self.scale.centres, np.nan][self.codes]


def default_color(record: Record) -> str | None:
    """The first covariate whose values the model has kept."""
    coding, known = record.coding, _available_names(record)
    candidates = [*coding.covariates, *coding.categories, *coding.names]
    return next((name for name in candidates if name in known and name != "Intercept"), None)


def sample_variable(record: Record, name: Any, argument: str) -> SampleValues:
    """A covariate or a sample coordinate. Covariates from a table are read off the design."""
    layout, coding, known = record.layout, record.coding, _available_names(record)
    if not isinstance(name, str):
        raise TypeError(
            f"{argument} must be the name of a covariate or of a coordinate along the samples, "
            f"not a {type(name).__name__}. Choose from {listing(known)}."
        )
    if name not in known:
        raise ValueError(
            f"{argument} is {name!r}, but the model has no such covariate or coordinate along "
            f"the samples. Choose from {listing(known)}."
        )
    design = layout.from_rows(record.design).reshape(record.design.shape)
    is_coordinate = name in layout.coords.variables and (
        coding.from_coords or name not in coding.covariates
    )
    attrs = layout.coords[name].attrs if is_coordinate else {}
    if name in (coded := _level_columns(coding)):
        columns, rows = coded[name]
        # Each sample's level is the nearest row. |d - r|² = |r|² - 2 d·r + a constant.
        codes = ((rows**2).sum(axis=1) - 2 * design[:, columns] @ rows.T).argmin(axis=1)
        codes[np.isnan(design).any(axis=1)] = -1
        levels = pd.Index(coding.categories[name])
        return SampleValues.of(pd.Categorical.from_codes(codes, levels), name, attrs)
    if name in coding.names and not is_coordinate:
        return SampleValues.of(design[:, coding.names.index(name)], name, attrs)
    sizes = dict(zip(layout.sample_dims, layout.sample_shape, strict=True))
    if name not in layout.coords.variables:
        return along_samples(xr.DataArray(np.arange(sizes[name]), dims=name, name=name), sizes)
    return along_samples(layout.coords[name], sizes)


def along_samples(coordinate: xr.DataArray, sizes: dict[str, int]) -> SampleValues:
    """A coordinate, repeated over the sample dimensions that it lacks."""
    values = coordinate.to_index() if coordinate.ndim == 1 else coordinate.values.ravel()
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    variable = SampleValues.of(values, str(coordinate.name), coordinate.attrs)
    codes = xr.Variable(coordinate.dims, variable.codes.reshape(coordinate.shape))
    return replace(variable, codes=codes.set_dims(sizes).values.ravel())


def _available_names(record: Record) -> list[str]:
    layout, coding = record.layout, record.coding
    coords = layout.coords_along(layout.sample_dims).coords
    names = [*_level_columns(coding), *(str(name) for name in coords if coords[name].ndim)]
    return list(dict.fromkeys([*names, *layout.sample_dims, *coding.names]))


def _level_columns(coding: Coding) -> dict[str, tuple[slice, Array]]:
    """For each category that is a term of its own: its design columns, and each level's row."""
    found = {}
    for term, span in zip(coding.products, coding.spans, strict=True):
        if len(term) == 1 and (factor := coding.factors[term[0][0]]).levels:
            found[factor.label] = span, factor.columns(np.eye(len(factor.levels)), term[0][1])
    return found


def _natural_sort_key(name: str) -> list[Any]:
    """A key by which s2 comes before s10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]
