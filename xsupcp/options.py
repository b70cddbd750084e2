"""The options of a fit, checked before any data is read."""

from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from .core.conventions import Order, Sign
from .core.likelihood import Covariance
from .core.task import Settings

RandomState = int | np.random.Generator | None

_CHOICES = {
    "covariance": ("diagonal", "full"),
    "method": ("auto", "em"),
    "init": ("auto", "random"),
    "order": ("total", "residual", "covariates"),
    "sign": ("sum", "first"),
}


@dataclass(frozen=True)
class Options:
    """The keyword arguments of ``da.supcp.fit``, which describes them."""

    center: bool = True
    covariance: Covariance = "diagonal"
    method: Literal["auto", "em"] = "auto"
    init: Any = "auto"
    n_starts: int | Literal["auto"] = "auto"
    max_iter: int = Settings.max_iter
    tol: float = Settings.tol
    order: Order = "total"
    sign: Sign = "sum"
    progress: bool | Literal["auto"] = "auto"
    random_state: RandomState = 0

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        if unknown := [name for name in given if name not in known]:
            raise TypeError(f"Unknown option {unknown[0]!r}. The options are {', '.join(known)}.")
        return cls(**given)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if not (isinstance(value, str) and value in choices):
                raise ValueError(f"{name} must be one of {list(choices)}, not {value!r}.")
        if not isinstance(self.center, bool | np.bool_):
            raise TypeError(f"center must be True or False, not {self.center!r}.")
        if not (isinstance(self.progress, bool) or is_auto(self.progress)):
            raise ValueError(f"progress must be True, False or 'auto', not {self.progress!r}.")
        if not is_auto(self.n_starts):
            check_count("n_starts", self.n_starts, 1, " or 'auto'")
        check_count("max_iter", self.max_iter, 1)
        if isinstance(self.tol, bool) or not isinstance(self.tol, Real):
            raise TypeError(f"tol must be a number, not {self.tol!r}.")
        if not 0 <= self.tol < np.inf:
            raise ValueError(f"tol must be finite and not negative, not {self.tol!r}.")
        if not isinstance(self.random_state, np.random.Generator | None):
            check_count("random_state", self.random_state, 0, ", a numpy Generator or None")

    def settings(self) -> Settings:
        """The options as the solvers take them. This draws the seed."""
        seed = self.random_state
        if isinstance(seed, np.random.Generator | None):
            seed = int(np.random.default_rng(seed).integers(1 << 62))
        return Settings(
            center=bool(self.center),
            covariance=self.covariance,
            method=self.method,
            init=self.init,
            n_starts=None if is_auto(self.n_starts) else int(self.n_starts),
            max_iter=int(self.max_iter),
            tol=float(self.tol),
            seed=int(seed),
        )

    def recorded(self, settings: Settings) -> dict[str, Any]:
        """What a model remembers of how it was fitted, in plain values."""
        return {
            "center": settings.center,
            "covariance": self.covariance,
            "method": self.method,
            "init": self.init,
            "n_starts": settings.n_starts or "auto",
            "max_iter": settings.max_iter,
            "tol": settings.tol,
            "order": self.order,
            "sign": self.sign,
            "random_state": settings.seed,
        }


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def check_count(name: str, value: Any, least: int, otherwise: str = "") -> int:
    """`value` as an int, if it is a whole number from `least`."""
    message = f"{name} must be an integer from {least}{otherwise}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise (ValueError if isinstance(value, str | float) else TypeError)(message)
    if int(value) < least:
        raise ValueError(message)
    return int(value)
