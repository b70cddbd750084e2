"""The outer loop, which all methods share: evaluate a point, and take the first trial that rises.

It stops when a method's expected gain is below that method's tolerance. A method backs off by
offering ever more cautious trials. Before each evaluation the state goes into the journal, which
`running/resume.py` writes to any checkpoint.

A step here usually costs a read. Within one, a method may climb for many iterations in memory, by
`search/ascent.py`.
"""

from collections.abc import Iterable
from dataclasses import replace
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

import numpy as np

from xsupcp.core.fitting.state import State
from xsupcp.core.problem import Journal
from xsupcp.core.reads.protocol import Solver
from xsupcp.core.results import Fit

# A step that takes a read holds many iterations, so it has this many times the tolerance of one.
READ_TOLERANCE = 10
# A step that is sure to rise falls only by rounding, which is less than this many tolerances.
MOST_ROUNDING = 1e4
# Below this many tolerances, an expected gain is too small to matter if no trial delivers it.
NEAR = 1000


class Here(NamedTuple):
    """A point that has been evaluated."""

    state: State
    objective: float  # the exact log-likelihood, less any penalty
    found: Any  # what else the method learnt there, for its next proposal


class Proposal(NamedTuple):
    """A method's next step."""

    gain: float  # what it is expected to add to the objective. Infinity rules out convergence
    tolerance: float  # a smaller gain is convergence, and no trial is then evaluated
    trials: Iterable[State]  # the boldest first. The next is made only if the last one fell
    slack: float = 0.0  # a trial is taken if the objective falls by less than this
    is_negligible: bool = False  # whether a large fit may stop here, as in `large.py`
    is_sure: bool = True  # whether only rounding can make the last trial fall
    explores: bool = False  # whether to try the trials even at convergence, as for a new start


class Method(Protocol):
    """What the loop needs of a method."""

    journal: Journal  # where its state and its progress go

    def evaluate(self, state: State) -> Solver[Here]:
        """Find the exact objective. Only this may read the data, and it may move the point."""

    def propose(self, here: Here) -> Proposal:
        """The next step from a point that was taken, which is always the last one evaluated."""


class Stop(Enum):
    """Why the loop ended."""

    CONVERGED = auto()
    EARLY = auto()  # the gain was negligible, though above the tolerance
    STUCK = auto()  # every trial fell
    EXHAUSTED = auto()  # no iterations were left


class End(NamedTuple):
    """The last point that was taken, and the proposal from there."""

    here: Here
    proposal: Proposal
    stop: Stop
    fall: float = 0.0  # of the last trial, if it is stuck

    @property
    def converged(self) -> bool:
        """A climb that is stuck has converged only if rounding stopped it, or little was left."""
        if self.stop is not Stop.STUCK:
            return self.stop is not Stop.EXHAUSTED
        if self.proposal.is_sure:
            return bool(self.fall < MOST_ROUNDING * self.proposal.tolerance)
        return bool(self.proposal.gain < NEAR * self.proposal.tolerance)

    def with_convergence(self, fit: Fit, objective: float | None = None) -> Fit:
        """The fit at this point, with how it was reached. Finishing may refine the `objective`."""
        state = self.here.state
        return replace(
            fit,
            converged=self.converged,
            stopped_early=self.stop is Stop.EARLY,
            history=np.append(state.history[:-1], objective or self.here.objective),
            n_starts=int(state.n_starts),
            n_agreeing=int(state.n_agreeing),
        )


def maximize(method: Method, start: State | Here, max_iter: float) -> Solver[End]:
    """Run the loop from a start, which may have been evaluated already."""
    if isinstance(start, State):
        start = yield from _note_and_evaluate(method, start)
    here = _accepted(method, start)
    del start
    while True:
        proposal = method.propose(here)
        stop = _reason_to_stop(proposal)
        if stop and not proposal.explores:
            return End(here, proposal, stop)
        # The history counts iterations in memory too, but can lose entries, which the steps cannot.
        if max(len(here.state.history), here.state.n_steps) >= max_iter:
            return End(here, proposal, stop or Stop.EXHAUSTED)
        fall = 0.0
        for trial in proposal.trials:
            there = yield from _note_and_evaluate(method, trial)
            fall = here.objective - there.objective
            if fall < proposal.slack:
                here = _accepted(method, there, may_fall=proposal.slack == np.inf)
                break
            del there  # Its sums would be held during the next read.
        else:
            return End(here, proposal, stop or Stop.STUCK, fall)
        del proposal, trial  # They hold the last point's sums.


def maximize_in_memory(method: Method, start: State, max_iter: float) -> End:
    """The same, for a method that asks for no reads."""
    try:
        next(maximize(method, start, max_iter))
    except StopIteration as stop:
        return stop.value
    raise AssertionError("The method asked for a read.")


def saved_state(journal: Journal) -> State | None:
    """Where a checkpoint left off, if it was in the loop."""
    saved = journal.recall() or {}
    return State.from_arrays(saved) if "loadings" in saved else None


def _note_and_evaluate(method: Method, state: State) -> Solver[Here]:
    if method.journal.entries is not None:
        method.journal.note(state.to_arrays())
    return method.evaluate(state)


def _accepted(method: Method, here: Here, may_fall: bool = False) -> Here:
    """Count a step, and end the history with its objective.

    Unless it `may_fall`, earlier values above that are dropped, as rounding within the slack.
    """
    method.journal.report(here.objective)
    history = here.state.history
    history = history if may_fall else history[history <= here.objective]
    history, n_steps = np.append(history, here.objective), here.state.n_steps + 1
    return here._replace(state=replace(here.state, history=history, n_steps=n_steps))


def _reason_to_stop(proposal: Proposal) -> Stop | None:
    if proposal.gain < proposal.tolerance:
        return Stop.CONVERGED
    return Stop.EARLY if proposal.is_negligible else None
