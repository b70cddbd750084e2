"""``rank="auto"``: the likelihood's rank if its residual is white, else the highest to replicate.

Held-out likelihood is right when the model is. Real residuals have structure, so that it keeps
rising, or one outlier decides it.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from xsupcp.alerts import RankWarning, listing, warn
from xsupcp.core.memory import MemoryLimitError
from xsupcp.core.reads.protocol import Solver, as_long_as, both
from xsupcp.core.reads.subsample import MOST_VALUES, size_for_halves
from xsupcp.core.results import Array, Fit
from xsupcp.core.search.faint import leaves_more
from xsupcp.core.solve import ENTRIES
from xsupcp.model.rank_selection import RankSelection
from xsupcp.rank import cross_validation, replication
from xsupcp.rank.cross_validation import Choice
from xsupcp.rank.evidence import Evidence, read_evidence, read_for_halves
from xsupcp.rank.fewer_subjects import on_fewer_subjects
from xsupcp.rank.folds import make_folds
from xsupcp.rank.halves import Splits, matched
from xsupcp.rank.replication import FEWEST_SAMPLES
from xsupcp.record import MIN_CONGRUENCE
from xsupcp.running.piloting import Piloted, read_pilot
from xsupcp.running.runner import Runner

# Along a continuous mode, spare components would mend what smoothing takes from the mean. So a rank
# with this share of the best one's gain in held-out likelihood will do, if its residual is white.
NEARLY_ALL = 0.99


class Chosen(NamedTuple):
    """A fit, with the evidence for its rank if that was chosen and not given."""

    fit: Fit
    selection: RankSelection | None = None
    replication: Array | None = None  # of each component


class Decision(NamedTuple):
    """A choice of rank, with what was found on the way."""

    choice: Choice
    reason: str
    fit: Fit | None = None  # the last that was made, which may be of another rank
    halves: tuple[Evidence, dict[int, Splits]] | None = None


class NotWhite(NamedTuple):
    """What was found before the likelihood's rank was given up."""

    evidence: Evidence
    fit: Fit | None = None  # at that rank, if the search got so far


def choose(runner: Runner, rule: Literal["auto", "likelihood"]) -> Chosen:
    """The fit at the rank that a rule chooses."""
    try:
        if rule == "likelihood":
            return by_likelihood(runner)
        if part := on_fewer_subjects(runner):
            return _for_all(runner, by_auto_rule(part), part.problem.n_samples)
        return by_auto_rule(runner)
    except MemoryLimitError as error:
        error.args = (f"{error} With no rank given, high ones are tried too: pass a rank.",)
        raise


def by_likelihood(runner: Runner) -> Chosen:
    """The paper's rule."""
    decision = _likelihood(runner, "")
    return _accept(decision, runner.fit(decision.choice.selection.rank))


def by_auto_rule(runner: Runner) -> Chosen:
    """The likelihood's rank if its residual is white, and else the highest that replicates."""
    journal = runner.problem.journal.entry("rule")
    decided = journal.recall() or {}
    if "likelihood" in decided:  # A checkpoint of format 1 had no other rule.
        return by_likelihood(runner)
    if chosen := _on_pilot(runner):
        return chosen
    # Only halves leave an entry, so a checkpoint that has one goes straight to them.
    decision = _decide(runner, is_structured=bool(decided))
    fit = decision.fit
    rank = int(decided.get("rank", decision.choice.selection.rank))
    if fit is not None and fit.parameters.rank != rank:
        fit = None
        journal.forget(*ENTRIES)
    if decision.halves:
        journal.note({"rank": np.array(rank)})
    return _accept(decision, fit or runner.fit(rank))


def _for_all(runner: Runner, chosen: Chosen, count: int) -> Chosen:
    """The fit to all samples, at the rank that was chosen on `count` of them."""
    selection, found = chosen.selection, runner.fit(chosen.fit.parameters.rank)
    if selection is not None and "judged on" not in selection.note:
        selection = replace(selection, note=f"{selection.note}; judged on {count:,} samples")
    if chosen.replication is None:
        return Chosen(found, selection)
    partners, _ = matched(found.parameters.loadings, chosen.fit.parameters.loadings)
    return Chosen(found, selection, chosen.replication[partners])


def _on_pilot(runner: Runner) -> Chosen | None:
    """Choose the rank on a pilot. None if there is no pilot, or if it missed a component."""
    if (pilot := read_pilot(runner, None)) is None:
        return None
    piloted, decisions = Piloted(runner, pilot), list[Decision]()

    def rank_of(part: Runner) -> int:
        if decisions and decisions[-1].halves:  # They were of all the data, and not of the pilot.
            return decisions[-1].choice.selection.rank
        # One split of a large pilot tells as much as five folds of a small study.
        is_large = part.problem.n_samples * part.problem.n_cells > MOST_VALUES
        decision = _by_likelihood_if_white(part, cv=0.25 if is_large else None)
        if isinstance(decision, NotWhite):
            decision = _by_halves(runner, piloted.beside_first_read(read_for_halves(runner)))
        else:
            basis = f"; judged on {part.problem.n_samples:,} samples"
            decision = decision._replace(reason=decision.reason + basis, fit=None)
        decisions.append(decision)
        return decision.choice.selection.rank

    fit = piloted.fit(rank_of, may_grow=True)
    del piloted.pilot, pilot  # It is large.
    # Under white noise every component counts, even one too faint for a pilot.
    if fit and (decisions[-1].halves or not runner.run(leaves_more(runner.problem, fit))):
        return _accept(decisions[-1], fit)
    runner.problem.journal.forget("pilot", *ENTRIES)
    return None


def _likelihood(runner: Runner, reason: str) -> Decision:
    search = cross_validation.search(runner, make_folds(runner, None), may_uncentre=True)
    return Decision(runner.run(search), reason)


def _decide(runner: Runner, is_structured: bool) -> Decision:
    if is_structured:
        return _by_halves(runner, runner.run(read_for_halves(runner)))
    found = _by_likelihood_if_white(runner)
    if isinstance(found, Decision):
        return found
    has_room_for_more = size_for_halves(runner.problem) is not None
    data = runner.run(read_for_halves(runner)) if has_room_for_more else found.evidence
    return _by_halves(runner, data)._replace(fit=found.fit)


def _by_halves(runner: Runner, data: Evidence) -> Decision:
    choice, found = replication.choose(runner, data)
    return Decision(choice, "the residual is not white", halves=(data, found))


def _by_likelihood_if_white(runner: Runner, cv: float | None = None) -> Decision | NotWhite:
    """Cross-validate, and fit that rank in full. If it leaves structure, halves must decide."""
    too_few = f"too few {'samples' if runner.problem.groups is None else 'groups'} for halves"
    if runner.problem.n_units < FEWEST_SAMPLES:
        return _likelihood(runner, too_few)
    data, choice = _cross_validate_unless_structured(runner, make_folds(runner, cv))
    if choice is None:
        return NotWhite(data)
    for rank in _worth_trying(runner, choice):
        fit = runner.fit(rank)
        chosen = choice._replace(selection=replace(choice.selection, rank=rank))
        if data.problem.n_units < FEWEST_SAMPLES:
            return Decision(chosen, too_few, fit)
        if data.is_left_white(fit):
            return Decision(chosen, "the residual is white", fit)
    return NotWhite(data, fit)


def _worth_trying(runner: Runner, choice: Choice) -> list[int]:
    """The likelihood's rank, and before it for visits any lower one that is nearly as good."""
    best, totals = choice.selection.rank, choice.selection.log_likelihood.sum("fold")
    if runner.problem.visits is None or not best:
        return [best]
    gains = totals - totals.sel(rank=0)
    enough = gains["rank"][gains >= NEARLY_ALL * gains.sel(rank=best)]
    return sorted({int(enough.min()), best})


def _cross_validate_unless_structured(
    runner: Runner, folds: list[Array]
) -> tuple[Evidence, Choice | None]:
    """Cross-validate, but stop after the first read if no rank could leave a white residual."""
    is_structured = False

    def screen() -> Solver[Evidence]:
        nonlocal is_structured
        data = yield from read_evidence(runner)
        if data.problem.n_units >= FEWEST_SAMPLES:
            is_structured = not data.could_be_white()
        return data

    if runner.problem.visits is not None:
        # They need no reads to share, and high ranks leave too few values to judge.
        data = runner.run(screen())
        if is_structured:
            return data, None
        return data, runner.run(cross_validation.first_batch(runner, folds))
    search = cross_validation.search(runner, folds, may_uncentre=True)
    data, choice = runner.run(both(screen(), as_long_as(lambda: not is_structured, search)))
    return data, None if is_structured else choice


def _accept(decision: Decision, fit: Fit) -> Chosen:
    (selection, warnings), rank, congruence = decision.choice, fit.parameters.rank, None
    if decision.halves and rank in decision.halves[1]:
        data, found = decision.halves
        congruence = found[rank].replication_of(data.loadings(fit), data.problem.can_rotate)
        if not warnings and (weak := np.flatnonzero(congruence < MIN_CONGRUENCE)).size:
            warnings = [
                f"Rank {rank} replicates in halves of the samples, but component "
                f"{listing(1 + weak)} of the fit to all of them is not quite one that did "
                f"(congruence {congruence.min():.2f}, where {MIN_CONGRUENCE} is wanted). Read it "
                "as tentative. An outlier may have shaped it: see model.outliers(da)."
            ]
    for message in warnings:
        warn(message, RankWarning)
    note = "; ".join(filter(None, [decision.reason, selection.note]))
    return Chosen(fit, replace(selection, rank=rank, note=note), congruence)
