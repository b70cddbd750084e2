"""Choosing the rank of a large longitudinal study on some of its subjects."""

import numpy as np

from xsupcp.blocks.source import Source
from xsupcp.blocks.visit_array import VisitArray
from xsupcp.core.problem import Stream
from xsupcp.running.runner import Runner

# A choice takes dozens of fits. It keeps about this many values, if the study has twice as many...
ENOUGH_VALUES = 1 << 19
# ...and at least this many independent units, or so many for each column of the design.
ENOUGH_UNITS, PER_COLUMN = 1000, 20


def on_fewer_subjects(runner: Runner) -> Runner | None:
    """A runner on random subjects, or whole groups. None unless a mode is continuous and large."""
    problem = runner.problem
    if problem.visits is None:
        return None
    least = max(ENOUGH_UNITS, PER_COLUMN * problem.design.shape[1])
    share = max(ENOUGH_VALUES / problem.visits.values.size, least / problem.n_units)
    if share > 0.5:
        return None
    units = runner.places if problem.groups is None else problem.groups
    is_kept = problem.rng(Stream.PILOT).random(units.max() + 1)[units] < share
    rows = np.flatnonzero(is_kept & (problem.visits.counts > 0))
    part = problem.at(rows[np.argsort(runner.places[rows])])
    visits = part.visits
    assert visits is not None
    values = visits.values.reshape(-1, *visits.others)
    shape = (len(rows), *visits.shape)
    array = VisitArray(shape, visits.mode + 1, visits.samples, visits.positions, values)
    return runner.on_part(part, Source(array), np.arange(len(rows)))
