"""Fitting a model: labels off, blocks reduced, numbers solved, labels on."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import xarray as xr

from xsupcp.alerts import ConvergenceWarning, DegeneracyWarning, warn
from xsupcp.core.solvers.choice import fit_ranks
from xsupcp.core.solvers.conventions import standardise
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.degeneracy import cancelling_pairs
from xsupcp.model.cp import CPModel
from xsupcp.model.rank_selection import RankSelection
from xsupcp.model.supcp import SupCPModel
from xsupcp.workflows.options import Options, check_count, is_auto
from xsupcp.workflows.rank_selection import choose_rank
from xsupcp.workflows.runner import Runner, open_runner


def fit(
    da: xr.DataArray,
    covariates: Covariates,
    sample_dim: str | Sequence[str] | None,
    rank: int | Literal["auto"],
    options: Options,
) -> SupCPModel:
    """The work of ``da.supcp.fit``."""
    if not is_auto(rank):
        check_count("rank", rank, 0, " or 'auto'")
        _check_init(options, int(rank))
    elif isinstance(options.init, SupCPModel):
        rank = options.init.rank
    asked = rank if is_auto(rank) else int(rank)
    with open_runner(da, covariates, sample_dim, options, rank=asked) as runner:
        selection = choose_rank(da, runner) if is_auto(rank) else None
        chosen = int(rank) if selection is None else selection.rank
        return _fit(runner, chosen, options, selection)


def parafac(da: xr.DataArray, rank: int, sample_dim: Any, given: dict[str, Any]) -> CPModel:
    """The work of ``da.supcp.parafac``."""
    rank = check_count("rank", rank, 0)
    if unsuited := [name for name in ("covariance", "method", "order") if name in given]:
        raise TypeError(f"parafac has no option {unsuited[0]!r}: it has no model of the scores.")
    options = Options.of({"center": False} | given)
    _check_init(options, rank)
    with open_runner(da, None, sample_dim, options, rank=rank, objective="least squares") as runner:
        runner.problem = replace(runner.problem, least_squares=True)
        return CPModel(_fit(runner, rank, options, None))


def _check_init(options: Options, rank: int) -> None:
    if isinstance(options.init, SupCPModel) and rank != options.init.rank:
        raise ValueError(
            f"init is a model of rank {options.init.rank}, but rank={rank}. Start from a model of "
            "that rank, or ask for this one."
        )


def _fit(
    runner: Runner, rank: int, options: Options, selection: RankSelection | None
) -> SupCPModel:
    (result,) = runner.run(fit_ranks(runner.problem, [rank]))
    result = standardise(result, runner.problem, options.order, options.sign)
    if not result.converged:
        warn(
            f"The fit did not converge in max_iter={options.max_iter} iterations. Raise max_iter "
            "or tol, or lower the rank.",
            ConvergenceWarning,
        )
    elif pairs := cancelling_pairs(result):
        listed = ", ".join(f"{r + 1} and {s + 1} (cosine {c:.2f})" for r, s, c in pairs[:3])
        warn(
            f"The fit is degenerate: components {listed} nearly cancel. Their sum is sound, but "
            "not each alone. Try a lower rank, or other modes.",
            DegeneracyWarning,
        )
    return SupCPModel(
        layout=runner.inputs.layout,
        coding=runner.inputs.coding,
        design=runner.inputs.design,
        fit=result,
        options=runner.recorded(options, result),
        n_passes=runner.source.n_reads,
        chunks=runner.source.chunks,
        rank_selection=selection,
    )
