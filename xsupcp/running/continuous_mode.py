"""Deciding whether a smooth mode is continuous, before any solver runs."""

from dataclasses import replace

import numpy as np

from xsupcp.alerts import InputWarning, warn
from xsupcp.blocks.source import Source
from xsupcp.blocks.visit_array import VisitArray
from xsupcp.core.memory import refusal
from xsupcp.core.problem import Problem
from xsupcp.core.reads.presence import SPARSE, bytes_for, find_visits, read_visits, smooth_modes
from xsupcp.core.results import Array
from xsupcp.inputs import check_subjects
from xsupcp.labels.layout import Layout
from xsupcp.labels.visit_checks import warn_of_far_times


def with_visits(problem: Problem, source: Source, layout: Layout, places: Array) -> Problem:
    """The problem with its visits in memory, if samples have their own along a smooth mode."""
    if isinstance(source.array, VisitArray):
        held = source.with_visits(problem)
        if held.visits is not None:
            _check_times(problem, layout, held.visits.mode, held.visits.positions)
            if found := _continuous(held, source, layout, places):
                return found
        source.make_dense()  # The samples share most of their positions.
        return _continuous(problem, source, layout, places) or problem
    if (found := _continuous(problem, source, layout, places)) and found.visits is not None:
        check_subjects(layout.coords, layout.sample_dims)
        _check_times(problem, layout, found.visits.mode, found.visits.positions)
    return found or problem


def _check_times(problem: Problem, layout: Layout, mode: int, positions: Array) -> None:
    (dim,), (axis,) = layout.mode_dims[mode], problem.constraints[mode].axes
    if dim in layout.coords.indexes:
        warn_of_far_times(axis, positions, layout.coords.indexes[dim], dim)


def _continuous(problem: Problem, source: Source, layout: Layout, places: Array) -> Problem | None:
    journal = problem.journal.entry("visits")
    # A checkpoint that was started without a continuous mode must resume without one.
    has_begun_without = problem.journal.entries and not journal.recall()
    if not smooth_modes(problem) or has_begun_without:
        return None
    if not (found := source.run(find_visits(problem, places))):
        return None
    mode, name = found.mode, layout.modes[found.mode]
    terms = () if problem.noise is None else problem.noise.terms
    is_sparse, needed = found.share < SPARSE, bytes_for(problem, mode, found.present)
    has_variances = any(term.mode == mode for term in terms)
    obstacles = {
        "leave out anneal": problem.anneal,
        **{
            f"leave {name!r} out of {keyword}": keyword != "smooth"
            for keyword in problem.constraints[mode].besides_nonnegative
        },
        f"leave {name!r} out of noise": has_variances,
        "fit on fewer samples, or raise memory_limit": not is_sparse
        and needed > problem.budget.preferred,
    }
    if is_sparse and has_variances:
        raise ValueError(
            f"noise names {name!r}, but smooth makes that mode continuous, since samples have few "
            "of its positions. Leave it out of noise."
        )
    if changes := [change for change, is_needed in obstacles.items() if is_needed]:
        if is_sparse and problem.visits is not None:
            raise ValueError(
                f"The subjects of this long table have few of the values of {name!r}, so that mode "
                f"must be continuous. For that, {' and '.join(changes)}."
            )
        # Or else a mean for each position will do. A long table comes here again, as an array.
        if problem.visits is None and (is_sparse or found.has_sparse_variable()):
            warn(
                f"Samples have values at few of the positions of {name!r}, yet each position gets "
                "its own mean, which can take the place of the effects. To make the mode "
                f"continuous, {' and '.join(changes)}.",
                InputWarning,
            )
        return None
    if needed > problem.budget.limit:
        raise refusal(needed, problem.budget, "fit on fewer samples and transform the rest")
    journal.note({"mode": np.array(mode)})
    return replace(problem, visits=source.run(read_visits(problem, mode, found.present)))
