"""Supervised CP factorization (SupCP) for xarray. Importing it registers the accessor ``supcp``."""

from importlib import import_module
from importlib.metadata import version
from types import ModuleType

from xsupcp.accessor import SupCPAccessor
from xsupcp.alerts import (
    ChunkingWarning,
    ConvergenceWarning,
    DegeneracyWarning,
    InferenceWarning,
    InputWarning,
    RankWarning,
)
from xsupcp.diagnostics.congruence import congruence
from xsupcp.diagnostics.identifiability import Identifiability
from xsupcp.model.bootstrap import Bootstrap
from xsupcp.model.cp import CPModel
from xsupcp.model.loading import load
from xsupcp.model.rank_selection import RankSelection, RankTable
from xsupcp.model.split_half import SplitHalf
from xsupcp.model.supcp import SupCPModel
from xsupcp.workflows.simulation import Simulation, simulate

__version__ = version("xsupcp")

__all__ = [
    "Bootstrap",
    "CPModel",
    "ChunkingWarning",
    "ConvergenceWarning",
    "DegeneracyWarning",
    "Identifiability",
    "InferenceWarning",
    "InputWarning",
    "RankSelection",
    "RankTable",
    "RankWarning",
    "Simulation",
    "SplitHalf",
    "SupCPAccessor",
    "SupCPModel",
    "congruence",
    "load",
    "simulate",
]


def __getattr__(name: str) -> ModuleType:
    # On first use: scikit-learn is optional and slow to import, and most data is no EEM.
    if name in ("eem", "sklearn"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
