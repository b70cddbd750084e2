"""Supervised CP factorization (SupCP) for xarray. Importing it registers ``DataArray.supcp``."""

from importlib.metadata import version

from .accessor import SupCPAccessor
from .alerts import ChunkingWarning, ConvergenceWarning, DegeneracyWarning, RankWarning
from .cp import CPModel
from .diagnostics import Identifiability, RankSelection
from .model import SupCPModel, load
from .simulation import Simulation, simulate

__version__ = version("xsupcp")

__all__ = [
    "CPModel",
    "ChunkingWarning",
    "ConvergenceWarning",
    "DegeneracyWarning",
    "Identifiability",
    "RankSelection",
    "RankWarning",
    "Simulation",
    "SupCPAccessor",
    "SupCPModel",
    "load",
    "simulate",
]
