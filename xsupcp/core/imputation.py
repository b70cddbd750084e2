"""The parameters with which missing cells are filled."""

from dataclasses import replace

import numpy as np

from xsupcp.core import masks
from xsupcp.core.results import Parameters
from xsupcp.core.tensor import khatri_rao, project


def with_whole_mean(parameters: Parameters) -> Parameters:
    """Extend the mean to cells that no training sample had, as far as the loadings reach them.

    The likelihood says nothing of the mean there. It is taken to be a constant plus a mixture of
    the components, as fitted to the mean of the other cells.
    """
    unknown = np.isnan(parameters.mean)
    if not unknown.any():
        return parameters
    factors = [np.vstack([loading.T, np.ones(len(loading))]) for loading in parameters.loadings]
    seen, mean = [np.nan_to_num(factor) for factor in factors], np.nan_to_num(parameters.mean)
    overlap = masks.overlap(seen, (~unknown).astype(float))
    mixture = np.linalg.lstsq(overlap, project(mean[None], seen)[0])[0]
    return replace(parameters, mean=np.where(unknown, mixture @ khatri_rao(factors), mean))
