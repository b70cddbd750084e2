"""Where the outer loop stands between two reads. A checkpoint keeps this as a method's entry."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from xsupcp.core.reads.e_step import Point
from xsupcp.core.results import Array, Arrays
from xsupcp.core.search.ascent import Candidates

# An absent array. Unlike None, it can be saved, scaled and joined to others.
NOTHING = np.empty(0)


@dataclass(frozen=True)
class State:
    """The point to evaluate next, and what the method has learnt on the way to it."""

    # A `Point`, whose parts are empty where a method works them out from the loadings. Splines
    # have their `Curves` here, and keep no checkpoint.
    point: Any
    noise_variance: float = 0.0  # zero if it is not known yet
    history: Array = field(default_factory=lambda: NOTHING)  # the objective after each iteration
    n_steps: int = 0  # the points that the loop has accepted
    n_starts: int = 1
    n_agreeing: int = 1  # the starts that reached this maximum
    strengths: Array | None = None  # (modes, 2): smooth and sparse. None until any is in force
    ridge_variance: float = 0.0  # the σ² at which a ridge has the strength asked for, if it is held
    steps: Array = field(default_factory=lambda: NOTHING)  # the last few, for `anderson.py`

    # What the next read looks at, besides the loadings.
    directions: Array | None = None  # more rows for a sketch
    bases: tuple[Array, ...] = ()  # the directions of each mode, for very large samples

    # The search for faint components, as in `search/faint.py`. It takes two reads: one finds
    # seeds, which are loadings that might be components, and the next puts them in the sketch.
    is_clear: bool = False  # all components stand so far above the rest that no search is needed
    has_looked: bool = False  # whether a search has begun
    strong: Array | None = None  # the next read looks for seeds beyond these components
    seeds: Array | None = None  # the next read is exact along these, so that they can be tried

    @property
    def candidate(self) -> Candidates:
        """The point as a start on a sketch."""
        start = Candidates.at(self.point.loadings[None], self.point.ratio[None])
        return start._replace(noise_variance=np.array([self.noise_variance]))

    @property
    def last_gain(self) -> float:
        """Of the last iteration, or infinity before there is one."""
        return float(self.history[-1] - self.history[-2]) if len(self.history) > 1 else np.inf

    def to_arrays(self) -> Arrays:
        values = vars(self) | self.point._asdict()
        values |= {f"basis{mode}": basis for mode, basis in enumerate(self.bases)}
        del values["point"], values["bases"]
        return {name: np.asarray(value) for name, value in values.items() if value is not None}

    @classmethod
    def from_arrays(cls, saved: Arrays) -> "State":
        """Only `loadings` must be there."""
        loadings = saved["loadings"]
        ratio = saved.get("ratio", np.full((len(loadings), len(loadings)), np.nan))
        mean, explained, noise = (saved.get(k, NOTHING) for k in ("mean", "explained", "noise"))
        kept = [each.name for each in fields(cls) if each.name in saved]
        values: dict[str, Any] = {k: saved[k] if saved[k].ndim else saved[k].item() for k in kept}
        n_bases = sum(name.startswith("basis") for name in saved)
        bases = tuple(saved[f"basis{mode}"] for mode in range(n_bases))
        return cls(Point(loadings, mean, explained, ratio, noise), bases=bases, **values)


def point_at(best: Candidates) -> Point:
    """The point of a single candidate."""
    return Point(best.loadings[0], NOTHING, NOTHING, best.ratio[0])
