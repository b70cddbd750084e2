"""How hard a fit tries: fully, or only enough to compare it with others."""

from math import inf
from typing import NamedTuple


class Effort(NamedTuple):
    """Limits beside the caller's `max_iter` and `tol`.

    The first three are for `imputed_sketch` and `mode_subspace`. A quick fit by `row_sketch` needs
    only two reads, and one by `splines` none, so those have limits of their own.
    """

    reads: float  # the most in one run of the loop
    iterations: float  # the most in one climb between two reads
    looseness: float  # multiplies the tolerance
    starts: int  # the most that climb side by side
    # Whether it goes on looking for a higher maximum when its starts disagree or may have missed.
    searches: bool
    # Whether it is for a user: exact, checked and with scores. If not, ranks can share one sketch.
    finishes: bool


# Eight starts side by side cost little more than one.
FULL = Effort(reads=inf, iterations=inf, looseness=1, starts=8, searches=True, finishes=True)
# For folds, halves and pilots. Ranks differ by far more than these limits leave.
QUICK = Effort(reads=8, iterations=30, looseness=100, starts=4, searches=False, finishes=False)
