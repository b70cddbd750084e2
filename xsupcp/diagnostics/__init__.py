"""Ways to judge a fit."""

from xsupcp.diagnostics.identifiability import Identifiability
from xsupcp.diagnostics.matching import congruence
from xsupcp.diagnostics.rank_selection import RankSelection

__all__ = ["Identifiability", "RankSelection", "congruence"]
