"""Very large samples in a few directions per mode, and the sketches that those give."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xsupcp.core.algebra import masks
from xsupcp.core.algebra.expansion import Expansion
from xsupcp.core.algebra.sketch import Compressed
from xsupcp.core.algebra.tensor import gram, khatri_rao, orthonormal, project, split
from xsupcp.core.fitting.finish import finish, reduce_rows
from xsupcp.core.problem import Problem
from xsupcp.core.reads.moments import Moments
from xsupcp.core.reads.projections import Core
from xsupcp.core.reads.protocol import Request, Solver, read
from xsupcp.core.results import Array, Fit
from xsupcp.core.search.ascent import Candidates, ascend
from xsupcp.core.search.structure import is_above_noise, largest_beside


@dataclass(frozen=True)
class Subspace:
    """The centred samples, with zero in their masked cells, in a few directions per mode."""

    moments: Moments
    cores: Array  # (samples, directions of all modes)
    bases: list[Array]

    @classmethod
    def read(cls, moments: Moments, bases: list[Array]) -> Solver["Subspace"]:
        request = Request(Core(bases), find_missing=moments.mask is not None)
        cores = (yield from read(request)).samples["core"]
        if moments.problem.center:
            cores -= cores.mean(axis=0)
        return cls(moments, cores, bases)

    @cached_property
    def space(self) -> Compressed:
        """The sketch, which knows of no mask."""
        problem = self.moments.problem
        rows = np.vstack(reduce_rows(self.cores, problem.regression.basis))
        sketch = replace(
            problem.sketch(rows, self.moments.totals), shape=tuple(map(len, self.bases))
        )
        return Compressed(sketch, self.bases, problem.shape)

    def climb(self, start: Candidates, iterations: int, trace: list[float]) -> Candidates:
        problem = self.moments.problem
        start = Candidates.at(self.space.shrink(start.loadings), start.ratio)
        best = ascend(self.space.sketch, start, problem.covariance, iterations, problem.tol, trace)
        return best._replace(loadings=self.space.expand(best.loadings))

    def fit(self, candidate: Candidates) -> Fit:
        """Exact, if the loadings lie within the directions."""
        products = project(self.cores, self._small(candidate.loadings[0]))
        return finish(self.moments, candidate, products)

    def leaves_structure(self, loadings: Array, noise_variance: float) -> bool:
        """Whether the directions hold more than white noise beside these components."""
        shape, mask = self.moments.problem.shape, self.moments.mask
        if mask is None:
            components = khatri_rao(self._small(loadings))
        else:
            components = masks.masked_cores(split(loadings, shape), mask, self.bases)
        largest = largest_beside(self.space.sketch.rows, components)
        return is_above_noise(largest, self.moments.totals, noise_variance, loadings.size)

    def as_complete(self) -> "Subspace":
        """The samples as if their zeros had been observed."""
        if self.moments.mask is None:
            return self
        return replace(self, moments=replace(self.moments, mask=None))

    def filled(self, free: Candidates) -> "Subspace":
        """The samples as complete, with their masked cells from a fit within the directions."""
        moments, problem, mask = self.moments, self.moments.problem, self.moments.mask
        assert mask is not None
        unheld = replace(moments, problem=replace(problem, nonnegative_scores=False))
        scores = replace(self, moments=unheld).fit(free).scores
        factors = split(free.loadings[0], problem.shape)
        hidden = khatri_rao(self._small(free.loadings[0]))
        hidden = hidden - masks.masked_cores(factors, mask, self.bases)
        added = np.vdot(gram(scores.T), masks.overlap(factors) - masks.overlap(factors, mask))
        totals = moments.totals._replace(squares=moments.totals.squares + added)
        complete = replace(moments, totals=totals, mask=None)
        return Subspace(complete, self.cores + scores @ hidden, self.bases)

    def expansion(
        self, loadings: Array | None = None, scores: Array | None = None
    ) -> tuple[Expansion, Callable[[Candidates], Array]]:
        """The sketch for whole loadings, and XW as it sees it. A mask needs a fit to expand on."""
        problem, mask = self.moments.problem, self.moments.mask
        anchor, known, seen = [], self.cores[:, :0], self.cores[:0]
        if mask is not None:
            assert loadings is not None
            assert scores is not None
            anchor, known = split(loadings, problem.shape), scores
            seen = masks.masked_cores(anchor, mask, self.bases)
        rows, samples = sample_rows(problem, np.hstack([known, self.cores]))
        mixes, rows = np.split(rows, [len(seen)], axis=1)
        sketch = Expansion(
            rows - mixes @ seen,
            problem.shape,
            self.moments.totals,
            mask,
            samples=samples,
            ridge=problem.ridge,
            on_iteration=problem.on_iteration,
            bases=self.bases,
            anchor=anchor,
            anchor_scores=mixes.T,
        )

        def products(candidate: Candidates) -> Array:
            small = self._small(candidate.loadings[0])
            if mask is None:
                return project(self.cores, small)
            factors = split(candidate.loadings[0], problem.shape)
            outside = masks.cross_overlap(anchor, factors, mask) - project(seen, small)
            return project(self.cores, small) + known @ outside

        return sketch, products

    def _small(self, loadings: Array) -> list[Array]:
        factors = split(loadings, self.moments.problem.shape)
        return [factor @ basis.T for factor, basis in zip(factors, self.bases, strict=True)]


def sample_rows(problem: Problem, values: Array) -> tuple[Array, Array | None]:
    """The rows of an exact sketch of (samples, k) values, and its Q if the scores need that."""
    covariates = problem.regression.basis
    if not problem.nonnegative_scores:
        return np.vstack(reduce_rows(values, covariates)), None
    samples = np.linalg.qr(np.hstack([covariates, values]))[0]
    samples[:, : covariates.shape[1]] = covariates  # QR may have turned their signs.
    return samples.T @ values, samples


def spanning(moments: Moments, directions: Sequence[Array]) -> list[Array]:
    """A basis of each mode's directions, which is zero at positions that were never observed."""
    bases, seen = [], masks.seen_positions(moments.mask, moments.problem.shape)
    for rows, known in zip(directions, seen, strict=True):
        part = orthonormal(rows[:, known])
        bases.append(np.zeros((len(part), len(known))))
        bases[-1][:, known] = part
    return bases
