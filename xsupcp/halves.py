"""Split-half analysis: whether two halves of the samples give the same components."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp import plot
from xsupcp.alerts import ConvergenceWarning, DegeneracyWarning, warn
from xsupcp.blocks.expand import regular_chunks
from xsupcp.core.conventions import standardise
from xsupcp.core.degeneracy import cancelling_pairs
from xsupcp.core.passes import among, together
from xsupcp.core.results import Array, Fit
from xsupcp.core.solvers.choice import fit_rank, fits_at_once
from xsupcp.core.task import Stream
from xsupcp.diagnostics import congruence
from xsupcp.job import Job, open_job
from xsupcp.labels import Covariates, Layout, Problem
from xsupcp.labels.design import check_independent, check_sample_count
from xsupcp.labels.layout import free_name
from xsupcp.model import SupCPModel
from xsupcp.options import Options, check_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With several categories, a split may leave a level out of one half. So many are tried.
ATTEMPTS = 50


@dataclass(frozen=True, eq=False, repr=False)
class SplitHalf:
    """The outcome of ``da.supcp.split_half``.

    Attributes
    ----------
    models : tuple of two SupCPModel
        The fit to each half. Its ``scores`` name its samples.
    """

    models: tuple[SupCPModel, SupCPModel]

    @property
    def congruence(self) -> xr.DataArray:
        """`xsupcp.congruence` of the two models, along ``mode`` and ``component``."""
        return congruence(*self.models)

    def plot(self) -> "Figure":
        """Draw the paired loadings of the halves over each other. Needs the ``plot`` extra."""
        return plot.split_half(self)

    def __repr__(self) -> str:
        table, (first, second) = self.congruence, (len(model.scores) for model in self.models)
        pairs = zip(table["component"].values, table["other_component"].values, strict=True)
        modes = pd.Index(table["mode"].values, name="components")
        frame = pd.DataFrame(table.values.T, [f"{r} and {s}" for r, s in pairs], modes)
        body = frame.to_string(float_format="{:.3f}".format)
        return (
            f"<SplitHalf: rank {self.models[0].rank}, {first} and {second} samples, "
            f"lowest congruence {float(table.min()):.3f}>\n{body}"
        )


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
    with open_job(da, covariates, sample_dim, options) as job:
        halves = _split(job.problem, job.task.settings.center, job.task.settings.rng(Stream.HALVES))
        at_once = min(fits_at_once(job.task, rank), 2)
        task = replace(job.task, budget=job.task.budget.shared_by(at_once))
        parts = [replace(task.part(half), check_design=task.check_design) for half in halves]
        solvers = [among(fit_rank(p, rank), half) for p, half in zip(parts, halves, strict=True)]
        fits = job.run(together(solvers)) if at_once == 2 else [job.run(s) for s in solvers]
        first, second = (_model(job, *pair, options) for pair in zip(halves, fits, strict=True))
    for name, model in (("first", first), ("second", second)):
        if not model.converged:
            warn(f"The {name} half did not converge. Raise max_iter or tol.", ConvergenceWarning)
        elif cancelling_pairs(model._record.fit):
            warn(f"The {name} half's fit is degenerate. Try a lower rank.", DegeneracyWarning)
    return SplitHalf((first, second))


def _split(problem: Problem, center: bool, rng: np.random.Generator) -> tuple[Array, Array]:
    """Masks of the rows, which deal out the samples of each combination of categories in turn."""
    layout, coding, n = problem.layout, problem.coding, len(problem.design)
    design = layout.from_rows(problem.design).reshape(problem.design.shape)  # whatever the chunks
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


def _model(job: Job, half: Array, fit: Fit, options: Options) -> SupCPModel:
    task, whole, chunks = job.task.part(half), job.problem.layout, job.source.chunks
    fit = standardise(fit, task, options.order, options.sign)
    positions = whole.to_rows(np.arange(len(half)))[half]
    order = np.argsort(positions)
    if fit.empty_rows is not None:
        fit = replace(fit, empty_rows=np.flatnonzero(np.isin(order, fit.empty_rows)))
    if chunks is not None:
        chunks = (*regular_chunks([max(chunks[0])], (len(order),)), *chunks[1:])
    return SupCPModel(
        layout=_layout_of(whole, positions[order]),
        coding=job.problem.coding,
        design=task.design[order],
        fit=replace(fit, scores=fit.scores[order]),
        options=job.recorded(options, fit),
        n_passes=job.source.n_reads,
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
