"""Ways to judge a fit."""

from xsupcp.diagnostics.rank_selection import RankSelection

__all__ = ["RankSelection"]
