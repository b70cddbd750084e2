"""What a sample's own visits add to its fit at other times, for labelled arrays."""

from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.blocks.visit_array import VisitArray
from xsupcp.core.algebra.kriging import BATCH, Persistence, kriged
from xsupcp.core.results import Array
from xsupcp.labels.constraint_options import on_a_line
from xsupcp.labels.long_table import visits_in
from xsupcp.labels.regrid import on_grid_of
from xsupcp.record import Record


@dataclass(frozen=True, eq=False)
class Nearby:
    """How a model's residuals carry over along its continuous mode."""

    persistence: Persistence
    dim: str
    training: pd.Index | None  # the model's labels, whose range is the unit of time
    size: int

    @classmethod
    def of(cls, record: Record) -> "Nearby | None":
        """None if they do not. The model must be as it was fitted, not moved to other days."""
        fit, layout = record.fit, record.layout
        if fit.continuous is None or fit.persistence is None:
            return None
        (dim,), persistence = layout.mode_dims[fit.continuous.mode], Persistence(*fit.persistence)
        found = cls(persistence, dim, layout.coords.indexes.get(dim), layout.sizes[dim])
        return found if persistence.has_memory else None

    def times(self, labels: pd.Index | None) -> Array:
        """Labels as `kriged` takes them. Without any, those of the model."""
        if self.training is None:
            return np.linspace(0, 1, self.size)
        both = self.training.append(self.training if labels is None else labels)
        axis, new = np.split(on_a_line(both, self.dim, "The model"), [self.size])
        return (new - axis.min()) / np.ptp(axis)

    def expected(self, record: Record, da: xr.DataArray, fit: xr.Variable) -> xr.Variable:
        """The residual to expect of a new visit at each cell of `da`, lazy if that is.

        `record` is matched to `da`, and `fit` is its fit on the same grid.
        """
        left, weights = da.variable - fit, _precisions(record, da)
        times = self.times(da.indexes.get(self.dim))
        if visits_in(da) is not None:
            return left.copy(data=self._at_rows(left.data, weights.data, times))
        others = [dim for dim in record.layout.feature_dims if dim != self.dim]
        left, weights = left.transpose(..., self.dim, *others), weights.transpose(self.dim, *others)
        work = partial(_of_block, persistence=self.persistence, times=times)
        if left.chunks is None:
            return left.copy(data=work(left.data, weights.data)).transpose(*da.dims)
        if len(left.chunksizes[self.dim]) > 1:  # Others shrink, so that chunks keep their size.
            limit = 8 * max(prod(map(max, left.chunks)), BATCH)
            sizes = [-1 if dim == self.dim else "auto" for dim in left.dims]
            left = left.copy(data=left.data.rechunk(sizes, block_size_limit=limit))
        weights = weights.chunk({dim: left.chunksizes[dim] for dim in weights.dims})
        found = left.data.map_blocks(work, weights.data, meta=np.empty((0,) * left.ndim))
        return left.copy(data=found).transpose(*da.dims)

    def _at_rows(self, left: VisitArray, weights: Array, times: Array) -> Any:
        """The same for a long table, whose rows are both the known visits and the wanted ones."""
        (rows, _), times = left.observed, times[left.positions]
        values, weights = (
            each[rows].reshape(len(rows), left.values[0].size)
            for each in (left.values, left.at_visits(weights))
        )
        known = left.samples[rows], times[rows], values
        found = kriged(self.persistence, *known, left.samples, times, weights)
        return replace(left, values=found.reshape(left.values.shape))


def _precisions(record: Record, da: xr.DataArray) -> xr.Variable:
    """The relative precision of the noise, in each cell of a sample of `da`."""
    layout = record.layout
    sizes = {dim: size for dim, size in da.sizes.items() if dim in layout.feature_dims}
    ones = xr.Variable((), 1.0).set_dims(sizes)
    if record.noise is None:
        return ones
    coords = da.coords.to_dataset().drop_dims(set(da.dims) - set(ones.dims), errors="ignore").coords
    precisions = layout.label_cells(1 / record.noise.by_cell)
    return on_grid_of(xr.DataArray(ones, coords), precisions, layout)


def _of_block(left: Array, weights: Array, persistence: Persistence, times: Array) -> Array:
    """The weights are (times, *cells), and the residuals have the samples' axes before those."""
    weights = weights.reshape(len(times), -1)
    rows = left.reshape(prod(left.shape) // max(weights.size, 1), *weights.shape)
    found, height = np.empty(rows.shape), max(BATCH // max(weights.size, 1), 1)
    for first in range(0, len(rows), height):
        band = rows[first : first + height]
        subjects, places = np.nonzero(~np.isnan(band).all(axis=2))
        wanted = np.arange(len(band)).repeat(len(times)), np.tile(times, len(band))
        visits = subjects, times[places], band[subjects, places]
        expected = kriged(persistence, *visits, *wanted, weights[places])
        found[first : first + height] = expected.reshape(band.shape)
    return found.reshape(left.shape)
