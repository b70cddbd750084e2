"""Fitting a model: labels off, blocks reduced, numbers solved, labels on."""

from typing import Literal

import xarray as xr

from .alerts import ConvergenceWarning, warn
from .core.conventions import standardise
from .core.dispatch import fit_rank
from .job import open_job
from .labels import Covariates
from .model import SupCPModel
from .options import Options, check_count, is_auto
from .selection import DEFAULT_CV, make_folds, search_ranks


def fit(
    da: xr.DataArray,
    covariates: Covariates,
    sample_dim: str | None,
    rank: int | Literal["auto"],
    options: Options,
) -> SupCPModel:
    """The work of ``da.supcp.fit``."""
    if not is_auto(rank):
        check_count("rank", rank, 0, " or 'auto'")
    if isinstance(options.init, SupCPModel):
        if not is_auto(rank) and rank != options.init.rank:
            raise ValueError(
                f"init is a model of rank {options.init.rank}, but rank={rank}. Leave rank out, "
                "or start from a model of that rank."
            )
        rank = options.init.rank
    asked = rank if is_auto(rank) else int(rank)
    with open_job(da, covariates, sample_dim, options, rank=asked) as job:
        selection = None
        if is_auto(rank):
            selection = search_ranks(job, make_folds(da, job, DEFAULT_CV))
        chosen = int(rank) if selection is None else selection.rank
        result = job.run(fit_rank(job.task, chosen))
    if not result.converged:
        warn(
            f"The fit did not converge in max_iter={options.max_iter} iterations. Raise max_iter "
            "or tol, or lower the rank.",
            ConvergenceWarning,
        )
    return SupCPModel(
        layout=job.problem.layout,
        coding=job.problem.coding,
        design=job.problem.design,
        fit=standardise(result, job.task, options.order, options.sign),
        options=options.recorded(job.task.settings),
        n_passes=job.source.n_reads,
        chunks=job.source.chunks,
        rank_selection=selection,
    )
