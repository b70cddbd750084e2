"""A model's samples, taken in again to be resampled."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xsupcp.blocks.source import Source
from xsupcp.core.algebra.penalties.kinds import PENALTIES
from xsupcp.core.problem import Problem
from xsupcp.core.reads.protocol import Solver, together
from xsupcp.core.reads.residuals import KnownSamples, by_sample
from xsupcp.core.results import Array
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.sample_priors import prepare_samples
from xsupcp.inference.independent_units import Units, given_units, renumbered
from xsupcp.labels.constraint_options import constraints_for
from xsupcp.labels.layout import Layout
from xsupcp.labels.samples import groups
from xsupcp.labels.serial import serial_times
from xsupcp.labels.variables import Data
from xsupcp.record import Record

# The share of samples whose scores must match the model's for the data to count as its own.
# Rounding can spoil a few matches where scores are near zero. Other data would match none.
LEAST_MATCHED = 0.9


class Study(NamedTuple):
    """Samples with their covariates, and the problem that the model solved."""

    record: Record  # whitened, and on the samples' grid
    layout: Layout
    problem: Problem
    source: Source
    prior: KnownSamples

    @classmethod
    def of(cls, record: Record, da: Data, covariates: Covariates) -> "Study":
        """Covariates that are neither given nor among the coordinates are the model's own."""
        record, inputs, prior = prepare_samples(record, da, covariates)
        inputs = replace(inputs, design=prior.design).without_incomplete()
        prior = replace(prior, design=inputs.design)
        if inputs.layout.n_samples < 3:
            raise ValueError("da has fewer than three samples, so there is nothing to resample.")
        options = record.options
        asked = (options.get(keyword) for keyword in PENALTIES)
        constraints, has_nonnegative_scores = constraints_for(record.layout, *asked)
        problem = Problem(
            record.layout.mode_shape,
            prior.design,
            center=options["center"],
            covariance=options.get("covariance", "diagonal"),
            ridge=record.fit.ridge,
            constraints=constraints,
            nonnegative_scores=has_nonnegative_scores,
        )
        problem = problem.whitened(record.fit.parameters.noise)
        source = Source(inputs.array)
        if record.fit.continuous is None:
            source.make_dense()
        return cls(record, inputs.layout, source.with_visits(problem), source, prior)

    def units(self, seen: Array) -> Units:
        """The model's groups, from the coordinates of the data, or else from its own."""
        name, layout, training = self.record.options.get("groups"), self.layout, self.record.layout
        if name is None or name in layout.sample_dims or name in layout.coords:
            return given_units(layout, name, seen)
        if (rows := self.prior.rows) is None or (rows < 0).any():
            raise ValueError(
                f"The model was fitted with groups={name!r}, but da has no such coordinate. Attach "
                "it with da.assign_coords."
            )
        return Units(name, renumbered(groups(training, name)[rows][seen]))

    def times(self) -> dict[str, Array]:
        """The times along which samples may be correlated: the data's, or else the model's own."""
        name, layout, rows = self.record.serial, self.layout, self.prior.rows
        is_known = rows is not None and bool((rows >= 0).all())
        is_here = name in (False, "auto", *layout.sample_dims, *layout.coords)
        own = serial_times(layout, name) if is_here else {}
        # The order of a dimension is that of the fit, however da is sorted now.
        if is_known and (not own or name in layout.sample_dims):
            return {k: times[rows] for k, times in serial_times(self.record.layout, name).items()}
        if not is_here:
            raise ValueError(
                f"The model was fitted with serial={name!r}, but da has no such coordinate. Attach "
                "it with da.assign_coords."
            )
        return own

    def confirming(self, solver: Solver, refusal: str) -> Solver[list[Any]]:
        """Run a solver, but refuse data whose scores are not the training samples'.

        Each sample's sum of squares comes back with the solver's result.
        """
        if np.isnan(self.prior.remembered).any():
            raise ValueError(refusal)

        def check() -> Solver[Any]:
            sums = yield from by_sample(replace(self.prior, is_guess=False))
            if np.mean(sums["is_training"] + (sums["count"] == 0) > 0) < LEAST_MATCHED:
                raise ValueError(refusal)
            return sums["squares"]

        return (yield from together([check(), solver]))
