"""Limits on the size of a design. Each is checked before anything of that size is built."""

from xsupcp.blocks.machine import machine_memory
from xsupcp.core.memory import Budget, Needs, refusal

# Round numbers, which keep a typo or an edited model file from exhausting time or memory.
MAX_COLUMNS = 5_000  # columns of the design
MAX_TERMS = 2_000  # terms of a formula, once it is multiplied out
MAX_CROSSED = 8  # categories in one term
MAX_DF = 1_000  # degrees of freedom of a spline, or its knots
MAX_DEGREE = 100  # degree of a spline or polynomial, or n in (a + b)**n


class LimitError(ValueError):
    """The covariates exceed a stated limit."""


def check_limit(what: str, count: float, limit: int, advice: str) -> None:
    if count > limit:
        shown = f"{count:,.0f}" if count < 1e15 else "far more"
        raise LimitError(f"covariates: {what} is limited to {limit:,}, but is {shown}. {advice}")


def check_memory(n_samples: int, n_columns: int, advice: str, memory: float | None = None) -> None:
    """Refuse a design that is too large for the memory, before it is built."""
    needed, limit = Needs(n_samples, (), n_columns, 0).samples, memory or machine_memory()
    if needed > limit:
        raise refusal(needed, Budget(limit, limit, is_given=memory is not None), advice)
