"""Whether the data needs interactions between the components (Bro and Kiers, 2003)."""

from dataclasses import replace

import numpy as np

from xsupcp.blocks.source import Source
from xsupcp.core.algebra.tensor import khatri_rao
from xsupcp.core.reads.protocol import Solver
from xsupcp.core.reads.residuals import KnownSamples, tucker_core
from xsupcp.core.results import Array, Parameters
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.sample_priors import prepare_samples
from xsupcp.labels.variables import Data
from xsupcp.record import Record

LARGEST_CORE = 1 << 25  # entries: 256 MiB


def core_consistency(record: Record, da: Data, covariates: Covariates) -> float:
    """The work of ``model.core_consistency``."""
    rank = record.fit.parameters.rank
    if rank == 0:
        raise ValueError("A model of rank 0 has no core. Fit one component or more.")
    if not has_room(record.fit.parameters):
        ways = len(_ways(record.fit.parameters)) + 1
        raise ValueError(
            f"At rank {rank}, the core of a {ways}-way array has {rank**ways:,} entries, which is "
            "too many to hold. Judge the rank with select_rank or split_half."
        )
    record, inputs, prior = prepare_samples(record, da, covariates)
    return Source(inputs.array).run(consistency(prior))


def has_room(parameters: Parameters) -> bool:
    """Whether the core is small enough to hold."""
    return bool(parameters.rank ** (len(_ways(parameters)) + 1) <= LARGEST_CORE)


def consistency(prior: KnownSamples) -> Solver[float]:
    """The core consistency, from one read."""
    parameters = replace(prior.parameters, loadings=_ways(prior.parameters))
    core = yield from tucker_core(replace(prior, parameters=parameters))
    core[np.diag_indices(len(core), core.ndim)] -= 1
    return float(100 * (1 - np.vdot(core, core) / len(core)))


def _ways(parameters: Parameters) -> tuple[Array, ...]:
    """The loadings, where a mode with a single observed position is merged into its neighbour.

    Such a mode cannot tell components apart, so its core would spread each over all of them.
    """

    def is_single(loading: Array) -> bool:
        return np.count_nonzero(~np.isnan(loading).any(axis=1)) == 1

    ways = list(parameters.loadings[:1])
    for loading in parameters.loadings[1:]:
        if is_single(loading) or is_single(ways[-1]):
            ways[-1] = khatri_rao([ways[-1].T, loading.T]).T
        else:
            ways.append(loading)
    return tuple(ways)
