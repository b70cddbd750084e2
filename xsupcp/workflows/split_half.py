"""Split-half analysis: whether two halves of the samples give the same components."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xsupcp.alerts import ConvergenceWarning, DegeneracyWarning, warn
from xsupcp.blocks.reconstruct import regular_chunks
from xsupcp.core.problem import Stream
from xsupcp.core.reads.protocol import among, together
from xsupcp.core.results import Array, Fit
from xsupcp.core.solvers.choice import fit_ranks, fits_at_once
from xsupcp.core.solvers.conventions import standardise
from xsupcp.covariates.collinearity import check_independent, check_sample_count
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.degeneracy import cancelling_pairs
from xsupcp.inputs import Inputs
from xsupcp.labels.layout import Layout, free_name
from xsupcp.model.split_half import SplitHalf
from xsupcp.model.supcp import SupCPModel
from xsupcp.workflows.options import Options, check_count
from xsupcp.workflows.runner import Runner, open_runner

# With several categories, a split may leave a level out of one half. So many are tried.
ATTEMPTS = 50


def split_half(
    da: xr.DataArray,
    covariates: Covariates,
    sample_dim: str | Sequence[str] | None,
    rank: int | None,
    options: Options,
) -> SplitHalf:
    """The work of ``da.supcp.split_half``."""
    rank = check_count("rank", rank, 1)
    if options.checkpoint is not None:
        raise ValueError("split_half cannot resume from a checkpoint. Leave checkpoint out.")
    if isinstance(options.init, SupCPModel):
        raise ValueError(
            "init cannot be a model here: halves that start from one model agree too easily. "
            "Leave it out."
        )
    with open_runner(da, covariates, sample_dim, options) as runner:
        halves = _split(runner.inputs, runner.problem.center, runner.problem.rng(Stream.HALVES))
        at_once = min(fits_at_once(runner.problem, rank), 2)
        problem = replace(runner.problem, budget=runner.problem.budget.shared_by(at_once))
        solvers = [among(fit_ranks(problem.part(half), [rank]), half) for half in halves]
        results = runner.run(together(solvers)) if at_once == 2 else map(runner.run, solvers)
        fits = [fit for (fit,) in results]
        first, second = (_model(runner, *pair, options) for pair in zip(halves, fits, strict=True))
    for name, model in (("first", first), ("second", second)):
        if not model.converged:
            warn(f"The {name} half did not converge. Raise max_iter or tol.", ConvergenceWarning)
        elif cancelling_pairs(model._record.fit):
            warn(f"The {name} half's fit is degenerate. Try a lower rank.", DegeneracyWarning)
    return SplitHalf((first, second))


def _split(inputs: Inputs, center: bool, rng: np.random.Generator) -> tuple[Array, Array]:
    """Masks of the rows, which deal out the samples of each combination of categories in turn."""
    layout, coding, n = inputs.layout, inputs.coding, len(inputs.design)
    design = layout.from_rows(inputs.design).reshape(inputs.design.shape)  # whatever the chunks
    coded = [column for column in design.T if len(np.unique(column)) <= 3]
    strata = np.unique(np.column_stack([np.zeros(n), *coded]), axis=0, return_inverse=True)[1]
    for _ in range(ATTEMPTS):
        order = np.lexsort((rng.permutation(n), rng.permutation(n)[strata.ravel()]))
        first = np.argsort(order) % 2 == 0
        try:
            for half in (~first, first):
                check_sample_count(coding, int(half.sum()), layout.sample_dims, center)
                check_independent(coding, design[half], center)
        except ValueError as error:
            reason = error
        else:
            return layout.to_rows(first), layout.to_rows(~first)
    raise ValueError(
        "The samples cannot be split so that each half has enough of them, and every level of "
        f"each category. In one half: {reason}"
    )


def _model(runner: Runner, half: Array, fit: Fit, options: Options) -> SupCPModel:
    problem, whole, chunks = runner.problem.part(half), runner.inputs.layout, runner.source.chunks
    fit = standardise(fit, problem, options.order, options.sign)
    positions = whole.to_rows(np.arange(len(half)))[half]
    order = np.argsort(positions)
    if fit.empty_rows is not None:
        fit = replace(fit, empty_rows=np.flatnonzero(np.isin(order, fit.empty_rows)))
    if chunks is not None:
        chunks = (*regular_chunks([max(chunks[0])], (len(order),)), *chunks[1:])
    return SupCPModel(
        layout=_layout_of(whole, positions[order]),
        coding=runner.inputs.coding,
        design=problem.design[order],
        fit=replace(fit, scores=fit.scores[order]),
        options=runner.recorded(options, fit),
        n_passes=runner.source.n_reads,
        chunks=chunks,
    )


def _layout_of(layout: Layout, positions: Array) -> Layout:
    """Some samples, along one dimension. Those without labels get their positions for labels."""
    dims = layout.sample_dims
    coords = layout.coords_along(dims)
    coords = coords.assign_coords({d: np.arange(layout.sizes[d]) for d in dims if d not in coords})
    dim = dims[0]
    if len(dims) > 1:
        dim = free_name("sample", {*layout.dims, *layout.coords.variables})
        nested = [name for name in dims if coords.indexes[name].nlevels > 1]
        coords = coords.reset_index(nested).stack({dim: dims})
    return layout.with_samples({dim: len(positions)}, coords.isel({dim: positions}))
