"""A fit in the form that other tensor libraries take."""

from typing import NamedTuple

import numpy as np

from xsupcp.core.results import Array, Fit
from xsupcp.labels.layout import Layout


class CPTensor(NamedTuple):
    """The pair that TensorLy and TLViz take for a CP tensor."""

    weights: Array
    factors: list[Array]


def to_tensorly(fit: Fit, layout: Layout) -> CPTensor:
    """Copies of the scores and loadings, each in the place of its first dimension in the data."""
    scores = layout.from_rows(fit.scores).reshape(fit.scores.shape)
    factors = [scores, *fit.parameters.loadings]
    places = [min(map(layout.dims.index, dims)) for dims in (layout.sample_dims, *layout.mode_dims)]
    ordered = [np.nan_to_num(factors[index]) for index in np.argsort(places)]
    return CPTensor(np.ones(fit.parameters.rank), ordered)
