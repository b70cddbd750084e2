"""Runs of neighbouring samples, which halves and folds keep whole in a correlated series."""

from dataclasses import replace
from typing import NamedTuple

from xsupcp.core.algebra.regression import Regression
from xsupcp.core.algebra.tensor import leading_rows
from xsupcp.core.reads.subsample import Subsample, subsample
from xsupcp.inference.independent_units import Neighbours, Units, renumbered
from xsupcp.inference.series import TimeSeries
from xsupcp.rank.subsets import about_cell_means
from xsupcp.running.runner import Runner

# There is no model yet, so this many principal components stand in for its scores.
N_SCORES = 3


class Blocks(NamedTuple):
    """A series whose neighbouring samples are correlated."""

    name: str  # such as "blocks of time"
    series: TimeSeries  # of all the samples
    is_short: bool  # whether even its blocks are correlated


def blocks_of(runner: Runner, data: Subsample | None = None) -> Blocks | None:
    """By the rule that inference has. Without `data`, samples that have a time take a read."""
    if not runner.times or runner.problem.visits is not None:
        return None
    data = data or runner.run(subsample(runner.problem, runner.source.shape, runner.places))
    values = about_cell_means(data.values)
    basis = Regression.on(data.problem.design, center=True).orthonormal
    values -= basis @ (basis.T @ values)
    directions = leading_rows(values, min(N_SCORES, *values.shape))
    scores = values @ directions.T
    neighbours = Neighbours({}, {}, basis, scores, values - scores @ directions)
    groups = runner.problem.groups
    units = Units("", None if groups is None else renumbered(groups[data.rows]))
    for name, times in runner.times.items():
        found = replace(neighbours, times={name: times[data.rows]}).independent(units)
        if found.series and (series := TimeSeries.of(times, groups)):
            return Blocks(found.name, series, found.is_short)
    return None
