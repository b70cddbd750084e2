"""``select_rank`` and ``compare_ranks``: the evidence for each rank, without a model."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from xsupcp.alerts import ConvergenceWarning, RankWarning, warn
from xsupcp.core.reads.protocol import Solver, together
from xsupcp.core.reads.residuals import KnownSamples, by_sample
from xsupcp.core.results import Fit
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.core_consistency import consistency, has_room
from xsupcp.diagnostics.degeneracy import why_degenerate
from xsupcp.labels.variables import Data
from xsupcp.model.rank_selection import RankSelection, RankTable
from xsupcp.rank import cross_validation, replication
from xsupcp.rank.criteria import LIKELIHOOD, Prediction
from xsupcp.rank.evidence import Evidence, read_for_halves
from xsupcp.rank.folds import CrossValidation, make_folds
from xsupcp.rank.replication import FEWEST_SAMPLES
from xsupcp.running.options import Options, check_ranks
from xsupcp.running.runner import Runner, open_runner

CRITERIA = ("likelihood", "replication", "prediction")


def select_rank(
    da: Data,
    covariates: Covariates,
    sample_dim: str | Sequence[str] | None,
    ranks: Iterable[int] | None,
    cv: CrossValidation,
    criterion: str,
    options: Options,
) -> RankSelection:
    """The work of ``da.supcp.select_rank``."""
    if not (isinstance(criterion, str) and criterion in CRITERIA):
        raise ValueError(f"criterion must be one of {list(CRITERIA)}, not {criterion!r}.")
    listed = None if ranks is None else check_ranks(ranks)
    if not isinstance(options.init, str):
        raise ValueError("init cannot be a model here, since a model has one rank. Leave it out.")
    if criterion == "replication":
        options.check_for_many_fits("criterion='replication'")
        if cv is not None:
            raise ValueError(
                "cv does not apply to criterion='replication', which draws halves. Leave it out."
            )
    call = {"rank": listed or "auto", "cv": str(cv)}
    if criterion == "prediction":  # The default is left out, to match the checkpoints of `fit`.
        call["criterion"] = criterion
    with open_runner(da, covariates, sample_dim, options, **call) as runner:
        if criterion == "replication":
            data = runner.run(read_for_halves(runner))
            if reason := _why_too_few(data):
                raise ValueError(f"{reason} Use criterion='likelihood'.")
            if listed is not None and not (listed := _judgeable(data, listed)):
                raise ValueError(
                    "ranks must go above 0 to have components that can replicate, and with a "
                    "single mode stay below its length and half the samples."
                )
            choice = replication.choose(runner, data, listed)[0]
        else:
            folds, rule = make_folds(runner, cv), LIKELIHOOD
            if criterion == "prediction":
                n_held_out = int(sum(fold.sum() for fold in folds))
                rule = Prediction(runner.inputs.coding, runner.problem.design, n_held_out)
            choice = runner.run(
                cross_validation.search(runner, folds, criterion=rule)
                if listed is None
                else cross_validation.at_ranks(runner, folds, listed, rule)
            )
    for message in choice.warnings:
        warn(message, RankWarning)
    return choice.selection


def compare_ranks(
    da: Data,
    covariates: Covariates,
    sample_dim: str | Sequence[str] | None,
    ranks: Iterable[int],
    options: Options,
) -> RankTable:
    """The work of ``da.supcp.compare_ranks``."""
    ranks = check_ranks(ranks)
    options.check_for_many_fits("compare_ranks")
    with open_runner(da, covariates, sample_dim, options) as runner:
        folds = make_folds(runner, None)
        fits = runner.fit_several([(None, rank) for rank in ranks])
        solvers: list[Solver] = [
            read_for_halves(runner),
            cross_validation.at_ranks(runner, folds, ranks),
        ]
        data, choice, *judged = runner.run(
            together(solvers + [_explained_and_consistency(runner, fit) for fit in fits])
        )
        medians = xr.DataArray(np.full(len(ranks), np.nan), {"rank": ranks}, "rank")
        if reason := _why_too_few(data):
            warn(f"{reason} So replication is NaN.", RankWarning)
        elif positive := _judgeable(data, ranks):
            splits = replication.choose(runner, data, positive)[0].selection.replication
            assert splits is not None
            medians = splits.median("split").reindex(rank=ranks)
    if unfinished := [rank for rank, fit in zip(ranks, fits, strict=True) if not fit.converged]:
        warn(
            f"The fits of ranks {unfinished} did not converge. Raise max_iter or tol.",
            ConvergenceWarning,
        )
    explained, core = np.transpose(judged)
    columns = {
        "explained": (explained, "share of the sum of squares explained"),
        "held_out": (choice.selection.log_likelihood.sum("fold").values, "held-out log-likelihood"),
        "replication": (medians.values, "lowest congruence between halves"),
        "core_consistency": (core, "core consistency"),
        "degenerate": (
            [bool(why_degenerate(fit)) for fit in fits],
            "whether components cancel or are empty",
        ),
    }
    variables = {
        name: ("rank", values, {"long_name": text}) for name, (values, text) in columns.items()
    }
    return RankTable(variables, {"rank": ranks})


def _explained_and_consistency(runner: Runner, fit: Fit) -> Solver[tuple[float, float]]:
    """The share of the squares about its mean that a fit explains, and its core consistency."""
    prior = KnownSamples(fit.parameters, runner.problem.design, fit.scores)
    solvers: list[Solver] = [by_sample(prior)]
    if fit.parameters.rank and has_room(fit.parameters):
        solvers.append(consistency(prior))
    sums, *core = yield from together(solvers)
    return 1 - sums["residual"].sum() / sums["squares"].sum(), core[0] if core else np.nan


def _judgeable(data: Evidence, ranks: list[int]) -> list[int]:
    """The ranks at which halves can disagree. With one mode, two full-rank spans always agree."""
    problem = data.problem
    most = min(problem.n_cells, problem.n_samples // 2 - 1) if problem.can_rotate else np.inf
    return [rank for rank in ranks if 0 < rank < most]


def _why_too_few(data: Evidence) -> str:
    count, kind = data.problem.n_units, "samples" if data.problem.groups is None else "groups"
    if count >= FEWEST_SAMPLES:
        return ""
    return f"Halves need {FEWEST_SAMPLES} {kind} with data, and there are {count}."
