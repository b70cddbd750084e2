"""The one loop, on a method whose points are their own objectives."""

from dataclasses import replace

import numpy as np
import pytest

from xsupcp.core.fitting.loop import Here, Proposal, Stop, maximize_in_memory
from xsupcp.core.fitting.state import State
from xsupcp.core.problem import Journal


class Scripted:
    """Each proposal is a gain and the objectives of its trials. The tolerance is 0.001."""

    journal = Journal()

    def __init__(self, *proposals, **options):
        self.proposals, self.options, self.evaluated = iter(proposals), options, []

    def evaluate(self, state):
        yield from ()
        self.evaluated.append(state.point)
        return Here(state, state.point, None)

    def propose(self, here):
        gain, points = next(self.proposals)
        return Proposal(gain, 0.001, (replace(here.state, point=p) for p in points), **self.options)


def test_it_backs_off_to_the_first_trial_that_rises():
    method = Scripted((5, [-1.0, 2.0, 1.0]), (1, [3.0]), (0, [9.0]))
    end = maximize_in_memory(method, State(0.0), 10)
    assert method.evaluated == [0, -1, 2, 3]
    assert list(end.here.state.history) == [0, 2, 3]
    assert (end.stop, end.converged) == (Stop.CONVERGED, True)


@pytest.mark.parametrize(("start", "objective"), [(-100.0, 0), (5.0, 5)])
def test_a_new_start_is_tried_at_convergence_and_may_be_worse(start, objective):
    method = Scripted((0, [start]), (0, []), explores=True)
    end = maximize_in_memory(method, State(0.0), 10)
    assert (end.here.objective, end.stop) == (objective, Stop.CONVERGED)


def test_it_stops_when_the_iterations_are_spent():
    end = maximize_in_memory(Scripted(*[(1, [float(k)]) for k in range(1, 9)]), State(0.0), 3)
    assert (end.here.objective, end.stop, end.converged) == (2, Stop.EXHAUSTED, False)


@pytest.mark.parametrize(
    ("gain", "trial", "is_sure", "converged"),
    [
        (np.inf, -0.01, True, True),  # rounding
        (0.01, -100.0, True, False),  # a step that could not fall has fallen
        (0.01, -100.0, False, True),  # little was left to gain
        (100.0, -0.01, False, False),
    ],
)
def test_a_stuck_climb_keeps_its_point_and_says_if_that_is_a_maximum(
    gain, trial, is_sure, converged
):
    end = maximize_in_memory(Scripted((gain, [trial]), is_sure=is_sure), State(0.0), 10)
    assert (end.here.objective, end.stop, end.converged) == (0, Stop.STUCK, converged)
