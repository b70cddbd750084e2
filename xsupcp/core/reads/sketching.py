"""Choosing the probe of each read, so that few reads give a summary that is good enough."""

from dataclasses import replace

import numpy as np

from xsupcp.core.gaps import Gaps
from xsupcp.core.likelihood import RIDGE
from xsupcp.core.memory import SPARE
from xsupcp.core.passes import Solver, read
from xsupcp.core.probe import Probe
from xsupcp.core.reads.first import Survey, take_survey
from xsupcp.core.results import Array
from xsupcp.core.starts import random_starts
from xsupcp.core.summary import Summary
from xsupcp.core.task import Stream, Task
from xsupcp.core.tensor import gram, leading_rows, unit

# The whole data is its own summary when that holds no more values than this.
SMALL = 1 << 17
# A summary for a thorough search may grow to this many values.
WIDE = 1 << 21


class Reader:
    """The present summary of the data, and the reads that improve it.

    Whichever read comes first also takes the survey, so a resumed fit wastes none.
    """

    survey: Survey
    summary: Summary

    def __init__(self, task: Task, rank: int, filled: Gaps | None = None) -> None:
        self.task, self.rank, self._filled = task, rank, filled
        self.max_rows = task.needs(rank).max_rows(task.budget)
        self.is_exact = False  # whether the summary holds the whole data
        self._n_reads = 0
        most = min(max(2 * (rank + SPARE), SMALL // task.n_cells), self.max_rows - SPARE)
        self._is_small = min(task.n_samples, task.n_cells) <= most

    def begin(self) -> Solver[None]:
        """A first read, with a random probe."""
        width = 0 if self.rank == 0 else None if self._is_small else self.rank + SPARE
        yield from self._read(_random_probe(self.task, width))
        self.is_exact = self._is_small

    def leading(self, count: int) -> Array:
        """The leading directions of what the covariates leave."""
        return leading_rows(self._free_rows()[: 0 if self.is_exact else None], count)

    def sharpen(self, directions: Array) -> Solver[None]:
        """A step of subspace iteration, which turns the summary to the leading directions."""
        if not self._is_small:
            yield from self._read(replace(_random_probe(self.task, 0), directions=directions))
        elif not self._n_reads:
            yield from self.begin()

    def widen(self) -> Solver[None]:
        """More rows, for components too faint or too many to be among the leading directions."""
        task, usual = self.task, self.rank + SPARE
        width = min(WIDE // task.n_cells, 10 * usual, self.max_rows - SPARE)
        if self.is_exact or width < 2 * usual:
            return
        if width >= min(task.n_samples, task.n_cells):
            yield from self._read(_random_probe(task, None), noise_variance=0.0)
            self.is_exact = True
        elif not task.settings.quick:
            directions = self.leading(usual)
            probe = _random_probe(task, width - len(directions))
            yield from self._read(replace(probe, directions=directions))

    def directions(self, loadings: Array, before: Array | None = None) -> Array | None:
        """The leading directions that the components leave, and the way they came from `before`."""
        if self.is_exact:
            return None
        return leftover_directions(self.summary, self._free_rows(), loadings, SPARE, before)

    def revisit(
        self, loadings: Array, directions: Array | None, noise_variance: float, keep: bool = True
    ) -> Solver[Array]:
        """Make the summary exact at some components. With `keep`, return their products XW."""
        if self._is_small and not self._n_reads:
            yield from self.begin()
        count = len(loadings) * keep
        probe = Probe(self.task.shape, loadings, directions, count, sums_down=not self.is_exact)
        return (yield from self._read(probe, noise_variance))

    def products(self, loadings: Array, noise_variance: float) -> Solver[Array]:
        """XW alone, at half the arithmetic. The summary stays as it is."""
        probe = Probe(self.task.shape, loadings, keep=len(loadings), sums_down=False)
        return (yield from self._read(probe, noise_variance))

    def _read(self, probe: Probe, noise_variance: float | None = None) -> Solver[Array]:
        """Without a noise variance the read only explores, and needs less accuracy."""
        if self._n_reads:
            request = self.survey.request(probe, single=self._allows_single(noise_variance))
            if probe.sums_down:
                del self.summary  # Make room for the next.
            sums = yield from read(request)
        else:
            self.survey, sums = yield from take_survey(self.task, probe, self._filled)
        self._n_reads += 1
        if probe.sums_down:
            self.summary = self.survey.summarise(probe, sums.cells["cross"][: probe.width])
        return self.survey.centred(sums.samples["products"], probe)

    def _allows_single(self, noise_variance: float | None) -> bool:
        totals, exploring = self.survey.totals, noise_variance is None
        if noise_variance is None:
            # No fit on this summary could explain more than the summary holds.
            left = totals.squares - np.vdot(self.summary.rows, self.summary.rows)
            noise_variance = float(left) / totals.n_values
        return noise_variance > 0 and self.survey.allows_single(noise_variance, exploring)

    def _free_rows(self) -> Array:
        return self.summary.rows[len(self.survey.fixed_rows) :]


def leftover_directions(
    summary: Summary, rows: Array, loadings: Array, count: int, before: Array | None = None
) -> Array:
    """The leading directions of `rows` beyond the components, and those of `before` beyond them."""
    components = summary.components(loadings)
    inverse = np.linalg.inv(gram(components) + RIDGE * np.eye(len(components)))
    products = rows @ components.T
    scores = products @ inverse
    mixes = np.linalg.eigh(gram(rows) - scores @ products.T)[1][:, : -count - 1 : -1].T.copy()
    directions = mixes @ rows
    directions -= (mixes @ scores) @ components
    if before is not None:
        moved = summary.components(before)
        directions = np.vstack(
            [directions, moved - ((moved @ components.T) @ inverse) @ components]
        )
    return unit(directions)


def _random_probe(task: Task, width: int | None) -> Probe:
    """Random rank-one directions. With no width, enough of them to catch the whole data."""
    if width is None and task.n_cells <= task.n_samples + SPARE:
        return Probe(task.shape, np.empty((0, sum(task.shape))), np.eye(task.n_cells))
    width = task.n_samples + SPARE if width is None else width
    return Probe(
        task.shape, random_starts(task.shape, width, 1, task.settings.rng(Stream.PROBE, width))[0]
    )
