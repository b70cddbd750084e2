"""Covariates to the columns of a design matrix, the same way every time."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Coding:
    """How covariates become design columns."""

    terms: tuple[Any, ...]
    from_coords: bool

    @property
    def names(self) -> tuple[str, ...]:
        """The design's columns: `age`, `site[b]`."""
        raise NotImplementedError

    def to_json(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Coding":
        raise NotImplementedError
