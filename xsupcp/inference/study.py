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
from xsupcp.inference.independent_units import Neighbours, Units, given_units, renumbered
from xsupcp.labels.constraint_options import constraints_for
from xsupcp.labels.layout import Layout
from xsupcp.labels.samples import groups, serial_times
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

    @property
    def is_known(self) -> bool:
        """Whether every sample has the label, or else the position, of a training sample."""
        return self.prior.rows is not None and bool((self.prior.rows >= 0).all())

    def groups(self, seen: Array) -> Units:
        """The model's groups, from the coordinates of the data, or else from its own."""
        name = self.record.options.get("groups")
        if name is None or self._has("groups", name):
            return given_units(self.layout, name, seen)
        return Units(name, renumbered(groups(self.record.layout, name)[self.prior.rows][seen]))

    def neighbours(self, seen: Array, scores: Array, others: Array | None = None) -> Neighbours:
        """Some residuals, along the times that the data has, or else along the model's own."""
        name, layout = self.record.serial, self.layout
        has_times = name in (False, "auto") or self._has("serial", name)
        times = serial_times(layout, name) if has_times else {}
        # The order of a dimension is that of the fit, however da is sorted now.
        if self.is_known and (not times or name in layout.sample_dims):
            training = serial_times(self.record.layout, name)
            times = {key: each[self.prior.rows] for key, each in training.items()}
        return Neighbours.of(self.record, layout, times, seen, self.problem.design, scores, others)

    def _has(self, option: str, name: str) -> bool:
        """Whether the data has the coordinate that an option names. New samples must."""
        has = name in self.layout.sample_dims or name in self.layout.coords
        if not has and not self.is_known:
            raise ValueError(
                f"The model was fitted with {option}={name!r}, but da has no such coordinate. "
                "Attach it with da.assign_coords."
            )
        return has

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
