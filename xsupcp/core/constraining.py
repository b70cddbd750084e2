"""From a free fit to a constrained one: choosing the strengths, and the start."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xsupcp.core.ascent import Candidates, ascend, assess
from xsupcp.core.masks import seen_positions
from xsupcp.core.penalties import ModePenalty, Penalty
from xsupcp.core.results import Array
from xsupcp.core.search import LOOSENESS, MOST_STARTS, ROUND_ITERATIONS, Found
from xsupcp.core.starts import random_starts
from xsupcp.core.summary import Summary
from xsupcp.core.task import Stream, Task
from xsupcp.core.tensor import diagonal, gram, unit
from xsupcp.core.updates import LoadingUpdate

# A free fit that loses less than this share of any loading to non-negativity is the only start.
LITTLE_LOSS = 0.02
N_PROBES = 4
# The risk is a sum of squares in units of the noise, and has shelves that it later falls from.
MOST_STEPS, CLEARLY_WORSE = 40, 10


def penalty_for(task: Task, mask: Array | None, strengths: Array | None = None) -> Penalty | None:
    """The penalty that the settings ask for, with strengths that were chosen earlier."""
    rules = task.settings.rules
    if not rules:
        return None
    if strengths is not None:
        rules = tuple(
            replace(r, smooth=a, sparse=b)
            for r, (a, b) in zip(rules, strengths.tolist(), strict=True)
        )
    seen = seen_positions(mask, task.shape)
    return Penalty(tuple(map(ModePenalty.of, rules, seen)), task.shape)


def constrain(summary: Summary, found: Found, task: Task) -> tuple[Found, Penalty | None]:
    """A start that obeys the rules, and their penalty, from the free maximum in `found`."""
    asked = penalty_for(task, summary.mask)
    if asked is None:
        return found, None
    free = found.best.loadings
    start = Candidates.at(asked.feasible(free))
    found = found._replace(best=start)
    if any(mode.nonnegative for mode in asked.modes):
        loss = len(task.shape) - np.vecdot(np.abs(start.loadings), np.abs(free))
        if loss.max() > LITTLE_LOSS:
            found = _restarted(summary, found, task)
    if task.settings.chooses_strengths:
        asked = replace(asked, modes=tuple(_choose(summary, found.best, task, asked)))
    return found._replace(best=Candidates.at(found.best.loadings, found.best.ratio)), asked


def _restarted(summary: Summary, found: Found, task: Task) -> Found:
    """Search again among non-negative loadings, since the free fit is far from them."""
    settings, starts = task.settings, found.best
    penalty = penalty_for(task, summary.mask, strengths=np.zeros((len(task.shape), 2)))
    assert penalty is not None
    count = settings.n_starts or (MOST_STARTS // (1 + settings.quick))
    if isinstance(settings.init, str) or settings.n_starts:
        fresh = random_starts(
            task.shape, starts.ratio.shape[-1], count - 1, settings.rng(Stream.NONNEGATIVE_STARTS)
        )
        starts = Candidates.of([starts, Candidates.at(penalty.feasible(fresh))])
    iterations = min(settings.max_iter, 3 * ROUND_ITERATIONS)
    ends = ascend(
        replace(summary, penalty=penalty),
        starts,
        task.covariance,
        iterations,
        LOOSENESS * settings.tol,
    )
    values = ends.log_likelihood
    if len(values) == 1:
        return found._replace(best=ends)
    margin = max(0.05, 10 * LOOSENESS * settings.tol * summary.totals.n_values)
    return Found(ends.best(), len(values), int((values > values.max() - margin).sum()), True)


def _choose(summary: Summary, start: Candidates, task: Task, asked: Penalty) -> list[ModePenalty]:
    """Fill in the strengths by Stein's unbiased estimate of the loadings' error.

    Given everything else, a free loading is the true one plus noise of known variance.
    """
    now = assess(summary, start, task.covariance)
    moment, rng = gram(now.scores) + now.spread, task.settings.rng(Stream.STRENGTHS)
    update = LoadingUpdate(start.loadings, task.shape, summary.mask)
    weighted, chosen = now.scores @ summary.rows, []
    for index, mode in enumerate(asked.modes):
        if np.isnan([mode.smooth, mode.sparse]).any():
            normal, factor = update.normal(index, moment), update.factors[index]
            curvature = np.broadcast_to(diagonal(normal).mT, factor.shape) + 1e-300
            pull = update.target(index, weighted) - np.vecdot(normal, factor.mT[:, :, None]).mT
            rows = (factor + pull / curvature)[0][:, mode.positions]
            precision = curvature[0][:, mode.positions] / now.noise_variance[0]
            if np.isnan(mode.smooth):
                mode = replace(mode, smooth=_smoothness(mode, rows, precision, rng))
            if np.isnan(mode.sparse):
                mode = replace(mode, sparse=_sparseness(rows, precision))
        chosen.append(mode)
    return chosen


def _smoothness(
    mode: ModePenalty, rows: Array, precision: Array, rng: np.random.Generator
) -> float:
    roughness, length = mode.roughness, rows.shape[1]
    assert roughness is not None
    probes = rng.choice([-1.0, 1.0], (max(1, min(N_PROBES, 4000 // length)), length))

    def risk(strength: float) -> float:
        total = 0.0
        for row, weights in zip(rows, precision, strict=True):
            smoothed = roughness.solve(weights, strength * length, weights * row)
            total += _misfit(row, smoothed, weights)
            # The smoother's degrees of freedom, by Hutchinson's estimate of its trace.
            for probe in probes * np.sqrt(weights):
                total += (
                    2 * probe @ roughness.solve(weights, strength * length, probe) / len(probes)
                )
        return total

    # From a strength that hardly touches the roughest shape, which dense spacing makes very rough.
    weakest = 0.01 * precision.min(axis=0).mean() / (length * max(roughness.bound, 1.0))
    return _least(risk, weakest, factor=3.0)


def _sparseness(rows: Array, precision: Array) -> float:
    root = rows.shape[1] ** 0.5

    def risk(strength: float) -> float:
        kept = np.sign(rows) * np.maximum(np.abs(rows) - strength * root / precision, 0)
        misfit = sum(map(_misfit, rows, kept, precision))
        return float(misfit + 2 * np.count_nonzero(kept))

    scale = np.median(precision) ** 0.5 / root
    return float(min(scale * np.linspace(0, 4, 41), key=risk))


def _misfit(row: Array, estimate: Array, weights: Array) -> float:
    """The weighted squared distance, once the scores have made up for any shrinkage."""
    direction = unit(estimate * np.sqrt(weights))
    scaled = row * np.sqrt(weights)
    return float(np.sum((scaled - (scaled @ direction) * direction) ** 2))


def _least(risk: Callable[[float], float], strength: float, factor: float) -> float:
    """Raise the strength until the risk has clearly passed its least."""
    best, lowest = strength, np.inf
    for _ in range(MOST_STEPS):
        if (value := risk(strength)) < lowest:
            best, lowest = strength, value
        elif value > lowest + CLEARLY_WORSE:
            break
        strength *= factor
    return float(best)
