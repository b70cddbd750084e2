"""Supervised CP factorization (SupCP) for xarray. Importing it registers ``DataArray.supcp``."""

from importlib.metadata import version

from .accessor import SupCPAccessor
from .alerts import ConvergenceWarning, RankWarning
from .diagnostics import RankSelection
from .model import SupCPModel, load

__version__ = version("xsupcp")

__all__ = [
    "ConvergenceWarning",
    "RankSelection",
    "RankWarning",
    "SupCPAccessor",
    "SupCPModel",
    "load",
]
