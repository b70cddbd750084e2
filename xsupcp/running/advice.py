"""Warnings that only a read can give: of slow chunks, and of the pattern of missing cells."""

from math import prod

from xsupcp.alerts import ChunkingWarning, InputWarning, warn
from xsupcp.blocks.source import Source
from xsupcp.core.problem import Problem
from xsupcp.core.reads.coverage import Coverage
from xsupcp.core.reads.protocol import Request, Solver, Sums
from xsupcp.diagnostics.coverage import gap_warning
from xsupcp.labels.layout import Layout

# A chunk of fewer bytes than this takes longer to schedule than to read.
TINY_CHUNK = 256 << 10
# With more such chunks than this, that costs seconds in every read, and deserves a warning.
MANY_CHUNKS = 10_000
# The bytes of the chunks that the warning suggests: slow to read beside scheduling, yet small.
GOOD_CHUNK = 32 << 20


class Advice:
    """Watches the reads of one call, and gives each warning at most once."""

    def __init__(self, problem: Problem, source: Source, layout: Layout) -> None:
        self._problem, self._source, self._layout = problem, source, layout
        self._has_warned_of_chunks = False
        self._knows_coverage = problem.visits is not None  # Visits are meant to be sparse.

    def relay(self, requests: list[Request]) -> Solver[list[Sums]]:
        """Make a read. The first that finds missing cells by sample also gives their pattern."""
        self._check_chunks(requests)
        suited = [each for each in requests if each.find_missing and each.reduction.sums_across]
        if self._knows_coverage or not suited:
            return (yield requests)
        problem, self._knows_coverage = self._problem, True
        answers = yield requests + Coverage.requests(suited[-1], problem.n_samples, problem.shape)
        coverage = Coverage.of(answers[len(requests) :], problem.n_samples, problem.shape)
        del answers[len(requests) :]
        has_mean = problem.center and not problem.has_intercept
        if coverage and (message := gap_warning(coverage, self._layout, has_mean)):
            warn(message, InputWarning)
        return answers

    def _check_chunks(self, requests: list[Request]) -> None:
        source, layout = self._source, self._layout
        if self._has_warned_of_chunks or source.chunks is None:
            return
        count = prod(map(len, source.chunks))
        twice = any(r.reduction.sums_across and r.reduction.sums_down for r in requests)
        if twice and source.splits_samples:
            cost = "The chunks split the samples, so each pass reads the data twice"
        elif count > MANY_CHUNKS and source.array.nbytes < count * TINY_CHUNK:
            cost = (
                f"The data is in {count:,} small chunks, which take longer to schedule than to read"
            )
        else:
            return
        whole = GOOD_CHUNK * layout.n_samples // source.array.nbytes
        better = dict.fromkeys(layout.sample_dims[1:] + layout.feature_dims, -1)
        height = min(whole, layout.n_samples // 4) // prod(layout.sample_shape[1:])
        better = {layout.sample_dims[0]: max(height, 1)} | better
        warn(f"{cost}. A store written with .chunk({better}) would be faster.", ChunkingWarning)
        self._has_warned_of_chunks = True
