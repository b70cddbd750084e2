"""What a solver is asked to fit."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from math import prod
from typing import Literal, NamedTuple

import numpy as np

from xsupcp.core.algebra.constraints import Constraint
from xsupcp.core.algebra.likelihood import Covariance
from xsupcp.core.algebra.regression import Regression
from xsupcp.core.algebra.sketch import Sketch, Totals
from xsupcp.core.algebra.tensor import join, normalise
from xsupcp.core.algebra.visits import Visits
from xsupcp.core.effort import FULL, Effort
from xsupcp.core.memory import Budget, Needs
from xsupcp.core.noise import Noise
from xsupcp.core.results import Array, Arrays, Parameters


class Stream(IntEnum):
    """The uses of random numbers. Each has its own, so that a resumed fit draws the same ones."""

    PROBE = 0
    FIRST_SEARCH = 1
    THOROUGH_SEARCH = 2
    EM_STARTS = 3
    ANNEALING = 4
    FOLDS = 5
    MODE_SKETCH = 6
    NONNEGATIVE_STARTS = 7
    STRENGTHS = 8
    SEARCH_AGAIN = 9
    HALVES = 10
    FAINT = 11
    SUBSAMPLE = 12
    WHITENESS = 13
    BOOTSTRAP = 14
    PILOT = 15


@dataclass(frozen=True)
class Journal:
    """A checkpoint's contents in memory, and the way to the progress bar.

    A solver leaves its state here before each read, and finds it again after a restart.
    """

    entries: dict[str, Arrays] | None = None  # shared by all views. None if there is no checkpoint
    report: Callable[[float], None] = lambda log_likelihood: None
    name: str = ""  # the entry that `recall` and `note` use

    def entry(self, name: str) -> "Journal":
        """A view of the same journal, at the entry of one method or stage."""
        return replace(self, name=name)

    def recall(self) -> Arrays | None:
        return None if self.entries is None else self.entries.get(self.name)

    def forget(self, *names: str) -> None:
        """Drop the entries with these names, whichever this view is at."""
        for name in names:
            (self.entries or {}).pop(name, None)

    def note(self, state: Arrays) -> None:
        """Replace this view's entry, if there is a checkpoint."""
        if self.entries is not None:
            self.entries[self.name] = state


class Hint(NamedTuple):
    """What a pilot, a fit to some of the samples, tells the first read of all of them."""

    loadings: Array  # (rank, summed mode lengths)
    directions: Array  # the leading ones of the pilot's residual
    mean: Array
    noise_variance: float
    single: bool  # whether float32 products would do
    fitted: Parameters  # the pilot's model. Its noise has whitened the fields above


@dataclass(frozen=True)
class Problem:
    """The shape of the data, its covariates, and the options that bear on the numbers."""

    shape: tuple[int, ...]  # of the modes
    design: Array  # (samples, covariates), not centred
    center: bool = True
    covariance: Covariance = "diagonal"
    method: Literal["auto", "em"] = "auto"
    init: Literal["auto", "random", "cp"] | Array = "auto"  # or joined loadings
    n_starts: int | None = None  # None: as many as the data turn out to need
    anneal: int = 0
    max_iter: int = 10_000
    tol: float = 1e-9
    may_stop_early: bool = False  # the caller gave no `tol`, so a worthless tail may be left out
    ridge: float = 0.0
    chooses_ridge: bool = False  # ridge="auto": it is raised if components cancel
    holds_loadings: bool = False  # so that only the other parameters are fitted
    seed: int = 0
    constraints: tuple[Constraint, ...] = ()  # one for each mode, or none at all
    nonnegative_scores: bool = False  # `constraints` then has an entry for each mode
    noise: Noise | None = None  # if it is uneven
    visits: Visits | None = None  # the data itself, if a mode is continuous and so has splines
    groups: Array | None = None  # of each sample, if they and not the samples are independent
    least_squares: bool = False  # free scores, as in plain CP
    effort: Effort = FULL
    hint: Hint | None = None
    journal: Journal = field(default_factory=Journal)
    on_iteration: Callable[[], None] | None = None  # shows that a search is under way
    budget: Budget = field(default_factory=Budget)
    even_noise_advice: str = "leave out noise"  # how the caller would ask for one noise variance
    # Refuses the covariates of the samples that turn out to have data, if they determine no B.
    check_design: Callable[[Array], None] = lambda design: None

    def __post_init__(self) -> None:
        if self.least_squares:
            object.__setattr__(self, "covariance", "zero")
        elif self.can_rotate and self.covariance == "diagonal":  # A rotation will make it so.
            object.__setattr__(self, "covariance", "full")

    @property
    def n_samples(self) -> int:
        return len(self.design)

    @property
    def n_units(self) -> int:
        """How many of the samples, or of their groups, are independent."""
        return self.n_samples if self.groups is None else len(np.unique(self.groups))

    @property
    def n_cells(self) -> int:
        return prod(self.shape)

    @property
    def is_matrix(self) -> bool:
        """Whether there is in effect one mode, which makes the model SupSVD."""
        return self.n_cells == max(self.shape)

    @property
    def can_rotate(self) -> bool:
        """Whether only the span of the loadings matters."""
        return self.is_matrix and not self.constraints

    @property
    def has_intercept(self) -> bool:
        """Whether the scores take the mean, since centred ones could not be non-negative."""
        return self.nonnegative_scores and self.center

    @property
    def fits_noise(self) -> bool:
        """Whether there is more than one noise variance to estimate."""
        return self.noise is not None and self.noise.is_fitted

    @property
    def is_own_search(self) -> bool:
        """Whether the caller left the starts to the solver."""
        is_auto = isinstance(self.init, str) and self.init == "auto"
        return is_auto and self.n_starts is None and not self.anneal

    @property
    def is_watched(self) -> bool:
        """Whether `auto_ridge.watch` may end this fit, to start it again with a ridge.

        Loadings that can rotate are made orthonormal, so they never cancel.
        """
        return self.chooses_ridge and not self.ridge and not self.can_rotate

    @property
    def at_held_loadings(self) -> "Problem":
        """The problem that keeps the loadings, and refits the rest without the bias of a ridge."""
        return replace(self, ridge=0.0, chooses_ridge=False, holds_loadings=True, journal=Journal())

    @property
    def chooses_strengths(self) -> bool:
        """Whether the strength of any penalty is left to the data, which NaN stands for."""
        return any(np.isnan([each.smooth, each.sparse]).any() for each in self.constraints)

    @cached_property
    def regression(self) -> Regression:
        return Regression.on(self.design, self.center)

    def rng(self, stream: Stream, *stage: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, int(stream), *stage])

    def sketch(self, rows: Array, totals: Totals, mask: Array | None = None) -> Sketch:
        """The sketch with these rows, to be climbed as this problem asks."""
        return Sketch(
            rows,
            self.shape,
            totals,
            mask,
            ridge=self.ridge,
            holds_loadings=self.holds_loadings,
            on_iteration=self.on_iteration,
        )

    def needs(self, rank: int) -> Needs:
        return Needs(
            self.n_samples, self.shape, self.design.shape[1], rank, self.nonnegative_scores
        )

    def max_rows(self, rank: int) -> int:
        return self.needs(rank).max_rows(self.budget)

    def whitened(self, noise: Noise | None) -> "Problem":
        """The plain problem on the data that this noise has whitened."""
        if noise is None:
            return self
        init = self.init
        if not isinstance(init, str):
            init = normalise(init / join(noise.deviations), self.shape)
        constraints = tuple(map(Constraint.whitened, self.constraints, noise.deviations))
        return replace(self, noise=None, init=init, constraints=constraints)

    def part(self, chosen: Array) -> "Problem":
        """The problem on some of the samples: a mask, or how many times each is taken."""
        return self.at(np.repeat(np.arange(self.n_samples), chosen))

    def at(self, rows: Array) -> "Problem":
        """The problem on these samples, in this order."""
        groups = None if self.groups is None else self.groups[rows]
        visits = None if self.visits is None else self.visits.at(rows)
        return replace(
            self, design=self.design[rows], groups=groups, visits=visits, journal=Journal()
        )
