"""Passes over the chunks of an array. This is the only place that knows of Dask."""

from typing import Any

from xsupcp.blocks.source import Source
from xsupcp.core.posterior import posterior
from xsupcp.core.results import Array, Parameters, Posterior

__all__ = ["Source", "infer"]


def infer(array: Any, parameters: Parameters, design: Array) -> Posterior:
    """The scores and log-likelihood of each sample of a (samples, ...) array, from one read."""
    return Source(array).run(posterior(parameters, design))
