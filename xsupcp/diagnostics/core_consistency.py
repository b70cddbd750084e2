"""Whether the data needs interactions between the components (Bro and Kiers, 2003)."""

import numpy as np

from xsupcp.blocks.source import Source
from xsupcp.core.reads.protocol import Solver
from xsupcp.core.reads.residuals import Prior, tucker_core
from xsupcp.core.results import Parameters
from xsupcp.covariates.tables import Covariates
from xsupcp.diagnostics.sample_priors import prepare_samples
from xsupcp.labels.variables import Data
from xsupcp.record import Record

LARGEST_CORE = 1 << 25  # entries: 256 MiB


def core_consistency(record: Record, da: Data, covariates: Covariates) -> float:
    """The work of ``model.core_consistency``."""
    rank, ways = record.fit.parameters.rank, len(record.layout.modes) + 1
    if rank == 0:
        raise ValueError("A model of rank 0 has no core. Fit one component or more.")
    if not has_room(record.fit.parameters):
        raise ValueError(
            f"At rank {rank}, the core of a {ways}-way array has {rank**ways:,} entries, which is "
            "too many to hold. Judge the rank with select_rank or split_half."
        )
    record, inputs, prior = prepare_samples(record, da, covariates)
    return Source(inputs.array).run(consistency(prior))


def has_room(parameters: Parameters) -> bool:
    """Whether the core is small enough to hold."""
    return bool(parameters.rank ** (len(parameters.loadings) + 1) <= LARGEST_CORE)


def consistency(prior: Prior) -> Solver[float]:
    """The core consistency, from one read."""
    core = yield from tucker_core(prior)
    core[np.diag_indices(len(core), core.ndim)] -= 1
    return float(100 * (1 - np.vdot(core, core) / len(core)))
