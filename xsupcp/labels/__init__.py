"""Labels off and on: dimensions to modes, covariates to a design matrix, and checks of input."""

from xsupcp.labels.coding import NO_COVARIATES, Coding
from xsupcp.labels.layout import Layout
from xsupcp.labels.problem import Problem, prepare, prepare_covariates, prepare_new
from xsupcp.labels.samples import groups, unfold
from xsupcp.labels.table import Covariates

__all__ = [
    "NO_COVARIATES",
    "Coding",
    "Covariates",
    "Layout",
    "Problem",
    "groups",
    "prepare",
    "prepare_covariates",
    "prepare_new",
    "unfold",
]
