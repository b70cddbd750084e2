"""Choosing the probe of each read, so that few reads give a summary that is good enough."""

from dataclasses import dataclass, replace

import numpy as np

from .likelihood import RIDGE
from .passes import Solver, read
from .results import Array
from .starts import random_starts
from .summary import Summary
from .survey import Probe, Survey, take_survey
from .task import Task
from .tensor import gram, khatri_rao, leading_rows, split, unit

# Directions in a probe besides the components.
SPARE = 10
# The whole data is its own summary when that holds no more values than this.
SMALL = 1 << 17
# A summary for a thorough search may grow to this many values.
WIDE = 1 << 21


@dataclass
class Reader:
    """The present summary of the data, and the reads that improve it."""

    survey: Survey
    summary: Summary
    is_exact: bool  # whether the summary holds the whole data

    @classmethod
    def begin(cls, task: Task, rank: int) -> Solver["Reader"]:
        """The first read, with a random probe."""
        width, whole = rank + SPARE, min(task.n_samples, task.n_cells)
        is_exact = whole <= min(max(2 * width, SMALL // task.n_cells), task.max_rows - SPARE)
        probe = _random_probe(task, 0 if rank == 0 else None if is_exact else width)
        survey, sums = yield from take_survey(task, probe)
        return cls(survey, survey.summarise(probe, sums.cells["cross"][: probe.width]), is_exact)

    def leading(self, count: int) -> Array:
        """The leading directions of what the covariates leave."""
        return leading_rows(self._free_rows(), count)

    def sharpen(self, rank: int) -> Solver[None]:
        """A step of subspace iteration, which turns the summary to the leading directions."""
        if not self.is_exact:
            probe = _random_probe(self.survey.task, 0)
            yield from self._read(replace(probe, directions=self.leading(rank + SPARE)))

    def widen(self, rank: int) -> Solver[None]:
        """More rows, for components too faint or too many to be among the leading directions."""
        task = self.survey.task
        width = min(WIDE // task.n_cells, 10 * (rank + SPARE), task.max_rows - SPARE)
        if self.is_exact or width < 2 * (rank + SPARE):
            return
        if width >= min(task.n_samples, task.n_cells):
            yield from self._read(_random_probe(task, None), noise_variance=0.0)
            self.is_exact = True
        elif not task.settings.quick:
            directions = self.leading(rank + SPARE)
            probe = _random_probe(task, width - len(directions))
            yield from self._read(replace(probe, directions=directions))

    def directions(self, loadings: Array, before: Array | None = None) -> Array | None:
        """The leading directions that the components leave, and the way they came from `before`."""
        if self.is_exact:
            return None
        shape, rows = self.summary.shape, self._free_rows()
        components = khatri_rao(split(loadings, shape))
        inverse = np.linalg.inv(gram(components) + RIDGE * np.eye(len(components)))
        products = rows @ components.T
        scores = products @ inverse
        mixes = np.linalg.eigh(gram(rows) - scores @ products.T)[1][:, : -SPARE - 1 : -1].T.copy()
        directions = mixes @ rows
        directions -= (mixes @ scores) @ components
        if before is not None:
            moved = khatri_rao(split(before, shape))
            moved = moved - ((moved @ components.T) @ inverse) @ components
            directions = np.vstack([directions, moved])
        return unit(directions)

    def revisit(
        self, loadings: Array, directions: Array | None, noise_variance: float, keep: bool = True
    ) -> Solver[Array]:
        """Make the summary exact at some components. With `keep`, return their products XW."""
        shape, count = self.summary.shape, len(loadings) * keep
        probe = Probe(shape, loadings, directions, count, sums_down=not self.is_exact)
        return (yield from self._read(probe, noise_variance))

    def _read(self, probe: Probe, noise_variance: float | None = None) -> Solver[Array]:
        """Without a noise variance the read only explores, and needs less accuracy."""
        totals, exploring = self.survey.totals, noise_variance is None
        if noise_variance is None:
            # No fit on this summary could explain more than the summary holds.
            left = totals.squares - np.vdot(self.summary.rows, self.summary.rows)
            noise_variance = float(left) / totals.n_values
        single = noise_variance > 0 and self.survey.allows_single(noise_variance, exploring)
        if probe.sums_down:
            self.summary = replace(self.summary, rows=self.summary.rows[:0].copy())  # Make room.
        sums = yield from read(self.survey.request(probe, single=single))
        if probe.sums_down:
            self.summary = self.survey.summarise(probe, sums.cells["cross"])
        return self.survey.centred(sums.samples["products"], probe)

    def _free_rows(self) -> Array:
        return self.summary.rows[len(self.survey.fixed_rows) :]


def _random_probe(task: Task, width: int | None) -> Probe:
    """Random rank-one directions. With no width, enough of them to catch the whole data."""
    if width is None and task.n_cells <= task.n_samples + SPARE:
        return Probe(task.shape, np.empty((0, sum(task.shape))), np.eye(task.n_cells))
    width = task.n_samples + SPARE if width is None else width
    return Probe(task.shape, random_starts(task.shape, width, 1, task.settings.rng(0, width))[0])
