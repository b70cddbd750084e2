"""Deciding whether a smooth mode is continuous, before any solver runs."""

from dataclasses import replace

import numpy as np

from xsupcp.blocks.source import Source
from xsupcp.core.memory import refusal
from xsupcp.core.problem import Problem
from xsupcp.core.reads.visits import (
    SPARSE,
    bytes_for,
    find_visits,
    read_visits,
    share_of,
    smooth_modes,
)
from xsupcp.core.results import Array
from xsupcp.labels.layout import Layout


def with_visits(problem: Problem, source: Source, layout: Layout, places: Array) -> Problem:
    """The problem with its visits in memory, if samples have their own along a smooth mode."""
    journal = problem.journal.apart("visits")
    has_begun_without = problem.journal.entries and not journal.recall()
    if not smooth_modes(problem) or problem.anneal or has_begun_without:
        return problem
    if not (found := source.run(find_visits(problem, places))):
        return problem
    (mode, present), terms = found, problem.noise.terms if problem.noise else ()
    has_variances, needed = any(term.mode == mode for term in terms), bytes_for(problem, *found)
    if share_of(present) >= SPARSE and (has_variances or needed > problem.budget.preferred):
        return problem  # A mean for each position will do.
    if has_variances:
        raise ValueError(
            f"noise names {layout.modes[mode]!r}, but smooth makes that mode continuous, since "
            "samples have few of its positions. Leave it out of noise."
        )
    if needed > problem.budget.limit:
        raise refusal(needed, problem.budget, "fit on fewer samples and transform the rest")
    journal.note({"mode": np.array(mode)})
    return replace(problem, visits=source.run(read_visits(problem, mode, present)))
