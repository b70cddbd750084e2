"""Fitting a model: labels off, blocks reduced, numbers solved, labels on."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

from xsupcp.alerts import ConvergenceWarning, DegeneracyWarning, warn
from xsupcp.arguments import check_count
from xsupcp.core.algebra.rescaling import in_data_units
from xsupcp.core.reads.protocol import among
from xsupcp.core.reads.residuals import expected_scores, is_incomplete
from xsupcp.core.results import Array, Fit
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.degeneracy import why_degenerate
from xsupcp.diagnostics.noise_scale import zero_noise_warnings
from xsupcp.diagnostics.uneven_residual import residual_subsamples, unevenness
from xsupcp.labels.variables import Data
from xsupcp.model.cp import CPModel
from xsupcp.model.rank_selection import RankSelection
from xsupcp.model.supcp import SupCPModel
from xsupcp.rank.auto import Chosen, choose
from xsupcp.running.options import MOST_COMPONENTS, Options
from xsupcp.running.piloting import fit_rank
from xsupcp.running.runner import Runner, open_runner

NOT_FOR_PARAFAC = ("covariance", "method", "order", "groups", "serial", "formula", "on_missing")


def fit(
    da: Data,
    covariates: Covariates,
    sample_dim: str | Sequence[str] | None,
    rank: int | Literal["auto", "likelihood"],
    options: Options,
) -> SupCPModel:
    """The work of ``da.supcp.fit``."""
    is_chosen = isinstance(rank, str) and rank in ("auto", "likelihood")
    if not is_chosen:
        rank = check_count("rank", rank, 0, ", 'auto' or 'likelihood'", MOST_COMPONENTS)
        _check_init(options, rank)
    elif isinstance(options.init, SupCPModel):
        rank = options.init.rank
    with open_runner(da, covariates, sample_dim, options, rank=rank) as runner:
        # For the check of uneven noise. It shares the fit's first read, and is empty until then.
        subsamples = runner.along_with_next(
            residual_subsamples(runner.problem, runner.source.shape, runner.places)
        )
        chosen = Chosen(fit_rank(runner, rank)) if isinstance(rank, int) else choose(runner, rank)
        result = replace(chosen.fit, unevenness=unevenness(subsamples[0], chosen.fit))
        return _model(runner, result, chosen.selection, chosen.replication)


def parafac(da: Data, rank: int, sample_dim: Any, given: dict[str, Any]) -> CPModel:
    """The work of ``da.supcp.parafac``."""
    rank = check_count("rank", rank, 0, most=MOST_COMPONENTS)
    if unsuited := [name for name in NOT_FOR_PARAFAC if name in given]:
        raise TypeError(f"parafac has no option {unsuited[0]!r}: it has no model of the scores.")
    options = Options.of({"center": False, "ridge": 0.0} | given)
    _check_init(options, rank)
    with open_runner(da, None, sample_dim, options, rank=rank, objective="least squares") as runner:
        if runner.problem.has_intercept:
            raise ValueError(
                "center=True makes the scores of parafac sum to zero, so they cannot be "
                "non-negative. Leave center out."
            )
        runner.problem = replace(runner.problem, least_squares=True)
        return CPModel(_model(runner, fit_rank(runner, rank)))


def _check_init(options: Options, rank: int) -> None:
    if isinstance(options.init, SupCPModel) and rank != options.init.rank:
        raise ValueError(
            f"init is a model of rank {options.init.rank}, but rank={rank}. Start from a model of "
            "that rank, or ask for this one."
        )


def _with_incomplete(runner: Runner, result: Fit) -> Fit:
    """The samples that lack a covariate get their scores from their data, by one more read."""
    design = runner.inputs.design
    if not (lacks := is_incomplete(design)).any():
        return result
    reading = expected_scores(result.parameters, design[lacks], result.observed(design))
    result.scores[lacks] = runner.source.run_on(runner.inputs.array, among(reading, lacks))
    return result


def _model(
    runner: Runner,
    result: Fit,
    selection: RankSelection | None = None,
    replication: Array | None = None,
) -> SupCPModel:
    if not result.converged:
        warn(
            f"The fit did not converge in max_iter={runner.problem.max_iter} iterations, or no "
            "step could raise it further. Raise max_iter or tol, or lower the rank.",
            ConvergenceWarning,
        )
    if reason := why_degenerate(result):
        warn(f"The fit is degenerate: {reason}", DegeneracyWarning)
    for message in zero_noise_warnings(runner.inputs.layout, runner.options.noise, result):
        warn(message, DegeneracyWarning)
    result, noise = in_data_units(_with_incomplete(runner, result))
    return SupCPModel(
        layout=runner.inputs.layout,
        coding=runner.inputs.coding,
        design=runner.inputs.design,
        fit=result,
        options=runner.recorded(result),
        n_passes=runner.source.n_reads,
        chunks=runner.source.chunks,
        rank_selection=selection,
        replication=replication,
        noise=noise,
    )
