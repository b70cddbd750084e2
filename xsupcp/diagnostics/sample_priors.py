"""Samples to diagnose, with their covariates given, remembered from the fit, or unknown."""

import numpy as np

from xsupcp.core.reads.residuals import KnownSamples
from xsupcp.core.results import Array
from xsupcp.covariates.coding import NO_COVARIATES
from xsupcp.covariates.tables import Covariates
from xsupcp.inputs import Inputs, has_covariates, prepare_new
from xsupcp.labels.grids import locate
from xsupcp.labels.layout import Layout
from xsupcp.labels.variables import Data
from xsupcp.new_data import align
from xsupcp.record import Record


def prepare_samples(
    record: Record, data: Data, covariates: Covariates
) -> tuple[Record, Inputs, KnownSamples]:
    """Match data to a model, which comes back whitened, and gather what is known of its samples."""
    record, da = align(record, data)
    record, known = record.whitened, has_covariates(record.coding, da, covariates)
    coding, fit = record.coding if known else NO_COVARIATES, record.fit
    inputs = prepare_new(record.layout, coding, da, covariates, record.drops_incomplete)
    rows = training_rows(record.layout, inputs.layout)
    remembered = np.where(rows[:, None] >= 0, fit.scores[rows], np.nan)
    design = inputs.design if known else record.design[rows]
    prior = KnownSamples(
        fit.parameters, design, remembered, record.observed_design, not known, rows
    )
    return record, inputs, prior


def training_rows(training: Layout, new: Layout) -> Array:
    """For each new row, the training row with its labels, or without any its position, or -1."""
    nowhere = np.full(new.n_samples, -1)
    if not set(new.sample_dims) <= set(training.sample_dims):
        return nowhere
    positions = []
    for dim in training.sample_dims:
        ours = training.coords.indexes.get(dim)
        if ours is not None and dim in new.coords:
            labels = new.coords[dim]
            labels = labels if dim in labels.dims else labels.expand_dims(dim)
            positions.append(locate(labels.get_index(dim), ours))
        elif new.sizes.get(dim) == training.sizes[dim]:
            positions.append(np.arange(new.sizes[dim]))
        else:
            return nowhere
    # Position -1 falls in the padding.
    rows = np.pad(training.from_rows(np.arange(training.n_samples)), (0, 1), constant_values=-1)
    return new.to_rows(rows[np.ix_(*positions)].ravel())
