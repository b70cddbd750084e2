"""Split-half analysis: whether two halves of the samples give the same components."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xsupcp.alerts import ConvergenceWarning, DegeneracyWarning, warn
from xsupcp.arguments import check_count
from xsupcp.blocks.reconstruct import regular_chunks
from xsupcp.core.algebra.rescaling import in_data_units
from xsupcp.core.problem import Stream
from xsupcp.core.reads.residuals import is_incomplete
from xsupcp.core.results import Array, Fit
from xsupcp.covariates.collinearity import check_independent, check_sample_count
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.degeneracy import why_degenerate
from xsupcp.labels.layout import Layout, free_name
from xsupcp.labels.noise_options import is_of_samples
from xsupcp.labels.variables import Data
from xsupcp.model.split_half import SplitHalf
from xsupcp.model.supcp import SupCPModel
from xsupcp.rank.blocks import blocks_of
from xsupcp.rank.halves import stratified_half
from xsupcp.running.options import MOST_COMPONENTS, MOST_FITS, Options
from xsupcp.running.runner import Runner, open_runner

# Random splits to try before giving up, since one can leave a level of a category out of a half.
ATTEMPTS = 50


def split_half(
    da: Data,
    covariates: Covariates,
    sample_dim: str | Sequence[str] | None,
    rank: int | None,
    n_splits: int,
    by: str | None,
    options: Options,
) -> SplitHalf:
    """The work of ``da.supcp.split_half``."""
    rank = check_count("rank", rank, 1, most=MOST_COMPONENTS)
    n_splits = check_count("n_splits", n_splits, 1, most=MOST_FITS // 2)
    if not isinstance(by, str | None):
        raise TypeError(f"by must name a coordinate along the samples, not {by!r}.")
    options.check_for_many_fits("split_half")
    with open_runner(da, covariates, sample_dim, options) as runner:
        layout, rng = runner.inputs.layout, runner.problem.rng(Stream.HALVES)
        labels = None if by is None else layout.from_rows(runner.apart_by(by, "by")).ravel()
        if labels is not None and (labels.max() == 0 or (labels.max() == 1 and n_splits > 1)):
            count = "two values, which make one split" if labels.max() else "one value"
            raise ValueError(
                f"by={by!r} has {count}, so it cannot give n_splits={n_splits}. Name a coordinate "
                "with more values."
            )
        if by is None and (blocks := blocks_of(runner)):
            labels = layout.from_rows(blocks.series.blocks()).ravel()
        runner.check_room_for(2 * n_splits, rank)
        halves: list[Array] = []
        for _ in range(n_splits):
            halves += _split(runner, labels, halves, rng)
        fits = runner.fit_several([(half, rank) for half in halves])
        models = [_model(runner, half, fit) for half, fit in zip(halves, fits, strict=True)]
    for index, fit in enumerate(fits):
        name = "second half" if index % 2 else "first half"
        if n_splits > 1:
            name += f" of split {index // 2 + 1}"
        if not fit.converged:
            warn(f"The {name} did not converge. Raise max_iter or tol.", ConvergenceWarning)
        if reason := why_degenerate(fit):
            warn(f"The fit of the {name} is degenerate: {reason}", DegeneracyWarning)
    first, *others = zip(models[::2], models[1::2], strict=True)
    return SplitHalf(first, tuple(others))


def _split(
    runner: Runner, labels: Array | None, drawn: list[Array], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Row masks of two new halves: of whole groups if there are `labels`, or else stratified."""
    layout, coding, center = runner.inputs.layout, runner.inputs.coding, runner.problem.center
    # In C order, whatever the chunks, and without the samples that lack a covariate.
    rows = layout.from_rows(np.arange(layout.n_samples)).ravel()
    is_kept = ~is_incomplete(runner.inputs.design)[rows]
    rows, problem = rows[is_kept], runner.problem.at(rows[is_kept])
    labels = None if labels is None else np.unique(labels[is_kept], return_inverse=True)[1]
    design, reason = problem.design, None
    for _ in range(ATTEMPTS):
        first = stratified_half(problem, rng) if labels is None else _deal_groups(labels, rng)
        one, other = (np.isin(np.arange(layout.n_samples), rows[half]) for half in (first, ~first))
        if any(np.array_equal(one, half) for half in drawn):
            continue
        try:
            for half in (~first, first):
                check_sample_count(coding, int(half.sum()), layout.sample_dims, center)
                check_independent(coding, design[half], center)
        except ValueError as error:
            reason = error
        else:
            return one, other
    if drawn:
        raise ValueError(f"Only {len(drawn) // 2} distinct splits were found. Lower n_splits.")
    raise ValueError(
        f"The samples cannot be split{' by these groups' * (labels is not None)} so that each half "
        f"has enough of them, and every level of each category. In one half: {reason}"
    )


def _deal_groups(labels: Array, rng: np.random.Generator) -> Array:
    """A mask of the half with the first sample. Shuffled groups are cut nearest the middle."""
    order = rng.permutation(labels.max() + 1)
    sizes = np.cumsum(np.bincount(labels)[order])[: max(len(order) - 1, 1)]
    half = np.isin(labels, order[: 1 + np.abs(sizes - len(labels) / 2).argmin()])
    return half == half[0]


def _model(runner: Runner, half: Array, fit: Fit) -> SupCPModel:
    whole, chunks = runner.inputs.layout, runner.source.chunks
    positions = whole.to_rows(np.arange(len(half)))[half]
    order = np.argsort(positions)
    if fit.empty_rows is not None:
        fit = replace(fit, empty_rows=np.flatnonzero(np.isin(order, fit.empty_rows)))
    for name in ("scores", "score_residuals", "sample_variances"):
        if (rows := getattr(fit, name)) is not None:
            fit = replace(fit, **{name: rows[order]})
    fit, noise = in_data_units(fit)
    options, layout = runner.recorded(fit), _layout_of(whole, positions[order])
    options["noise"] = [
        layout.sample_dims[0] if is_of_samples(whole, name) else name for name in options["noise"]
    ]
    if chunks is not None:
        chunks = (*regular_chunks([max(chunks[0])], (len(order),)), *chunks[1:])
    return SupCPModel(
        layout=layout,
        coding=runner.inputs.coding,
        design=runner.inputs.design[half][order],
        fit=fit,
        options=options,
        n_passes=runner.source.n_reads,
        chunks=chunks,
        noise=noise,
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
