"""Strengths that minimise Stein's unbiased estimate of the loadings' squared error (the risk).

Given everything else, a free loading is the true one plus noise of known precision. The risk of a
strength is the weighted misfit of the penalised loading, plus twice its degrees of freedom.
"""

import numpy as np

from xsupcp.core.algebra.penalties.roughness import Roughness
from xsupcp.core.algebra.tensor import soft_threshold, unit
from xsupcp.core.results import Array

# Random vectors for Hutchinson's estimate of a trace. Its error is small beside the risk's own.
MOST_PROBES = 4
# A long mode averages that error out by itself, so its probes have about this many entries in all.
PROBE_ENTRIES = 4000
# Each smoothness that is tried is this many times the last.
GROWTH = 3.0
# That many steps cover 19 orders of magnitude, which is more than a float's digits.
MOST_STEPS = 40
# The risk has plateaus from which it falls again, so the search ends only this far above its least.
CLEARLY_WORSE = 10


def best_smoothness(
    roughness: Roughness, rows: Array, precision: Array, rng: np.random.Generator
) -> float:
    length = rows.shape[1]
    n_probes = max(1, min(MOST_PROBES, PROBE_ENTRIES // length))
    probes = rng.choice([-1.0, 1.0], (n_probes, length))

    def risk(strength: float) -> float:
        total = 0.0
        for row, weights in zip(rows, precision, strict=True):
            smoothed = roughness.solve(weights, strength * length, weights * row)
            total += _misfit(row, smoothed, weights)
            # The degrees of freedom are the trace of the smoother.
            for probe in probes * np.sqrt(weights):
                total += 2 * probe @ roughness.solve(weights, strength * length, probe) / n_probes
        return total

    # Begin where even the roughest shape shrinks by only about 1%.
    strength = 0.01 * precision.min(axis=0).mean() / (length * max(roughness.bound, 1.0))
    best, lowest = strength, np.inf
    for _ in range(MOST_STEPS):
        if (value := risk(strength)) < lowest:
            best, lowest = strength, value
        elif value > lowest + CLEARLY_WORSE:
            break
        strength *= GROWTH
    return float(best)


def best_sparseness(rows: Array, precision: Array) -> float:
    root = rows.shape[1] ** 0.5

    def risk(strength: float) -> float:
        kept = soft_threshold(rows, strength * root / precision)
        misfit = sum(map(_misfit, rows, kept, precision))
        return float(misfit + 2 * np.count_nonzero(kept))

    # Thresholds of 0 to 4 standard errors of a typical entry.
    scale = np.median(precision) ** 0.5 / root
    return float(min(scale * np.linspace(0, 4, 41), key=risk))


def _misfit(row: Array, estimate: Array, weights: Array) -> float:
    """The weighted squared distance to the best multiple of `estimate`: scores undo shrinkage."""
    direction = unit(estimate * np.sqrt(weights))
    scaled = row * np.sqrt(weights)
    return float(np.sum((scaled - (scaled @ direction) * direction) ** 2))
