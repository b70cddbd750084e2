"""The folds of a cross-validation."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from xsupcp.blocks.machine import check_room
from xsupcp.core.problem import Stream
from xsupcp.core.results import Array
from xsupcp.rank.blocks import blocks_of
from xsupcp.running.options import MOST_FITS
from xsupcp.running.runner import Runner

CrossValidation = int | float | str | None

# The usual number: each fit has most of the samples, and five can share their reads.
N_FOLDS = 5


def make_folds(runner: Runner, cv: Any) -> list[Array]:
    """A mask of the held-out samples for each fold. Groups stay whole, and so do neighbours."""
    problem, n = runner.problem, runner.problem.n_samples
    count, kind = problem.n_units, "samples" if problem.groups is None else "groups"
    units = runner.places if problem.groups is None else problem.groups
    order = problem.rng(Stream.FOLDS).permutation(count)[units]
    is_share = isinstance(cv, Real) and 0 < float(cv) < 1
    is_count = isinstance(cv, Integral) and not isinstance(cv, bool) and 2 <= int(cv) <= count
    blocks = blocks_of(runner) if cv is None or is_share or is_count else None
    if cv is None or is_count:
        n_folds = int(cv or N_FOLDS)
        labels = order % n_folds if blocks is None else blocks.series.blocks(n_folds)
    elif isinstance(cv, str):
        labels = units if cv == "loo" else runner.apart_by(cv, "cv")
    elif is_share:
        if blocks is not None:  # The end of the series is held out.
            count = blocks.series.n_steps
            order = count - 1 - blocks.series.steps
        labels = np.where(order < max(1, round(float(cv) * count)), 0, -1)
    else:
        raise ValueError(
            f"cv must be a number of folds from 2 to the {count} {kind}, a test fraction between 0 "
            f"and 1, 'loo', or the name of a coordinate, not {cv!r}."
        )
    if runner.resumption is not None:
        runner.resumption.claim_folds(labels)
    if (count := labels.max() + 1) > MOST_FITS:
        raise ValueError(
            f"cv={cv!r} makes {count:,} folds, each a fit of its own, and the limit is "
            f"{MOST_FITS:,}. Leave cv out: with this many samples, five folds do as well."
        )
    check_room(f"{count:,} folds", 2 * count * n, "Pass a cv with fewer folds")
    folds = [labels == label for label in np.unique(labels) if label >= 0]
    if (left := n - max(fold.sum() for fold in folds)) < 1 + runner.problem.center:
        raise ValueError(
            f"Too few samples to choose the rank: a fold would leave {left} of the {n} to train "
            "on. Pass a rank, or a cv with smaller folds."
        )
    return folds
