"""The largest covariates that are taken. Each is checked before anything of its size is built."""

from xsupcp.blocks.machine import machine_memory
from xsupcp.core.memory import Budget, Needs, refusal

MAX_COLUMNS = 5_000
MAX_TERMS = 2_000  # of a formula, once it is multiplied out
MAX_CROSSED = 8  # categories in one term
MAX_DF = 1_000  # of a spline, or its knots
MAX_DEGREE = 100  # of a spline or polynomial, or a power of terms


class LimitError(ValueError):
    """The covariates exceed a stated limit."""


def check_limit(what: str, count: float, limit: int, advice: str) -> None:
    if count > limit:
        shown = f"{count:,.0f}" if count < 1e15 else "far more"
        raise LimitError(f"covariates: {what} is limited to {limit:,}, but is {shown}. {advice}")


def check_room(n_samples: int, n_columns: int, advice: str, memory: float | None = None) -> None:
    """Refuse a design that the solver would refuse too, but only once it had been built."""
    needed, limit = Needs(n_samples, (), n_columns, 0).samples, memory or machine_memory()
    if needed > limit:
        raise refusal(needed, Budget(limit, limit, is_given=memory is not None), advice)
