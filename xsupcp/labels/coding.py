"""Covariates to the columns of a design matrix, the same way every time."""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.core.results import Array
from xsupcp.labels.checks import listing
from xsupcp.labels.columns import Level, check_complete, factorize, find_levels, to_numbers
from xsupcp.labels.table import Column, Table


@dataclass(frozen=True)
class Term:
    """One covariate: a number, or a category with a column for each level but the reference."""

    name: str
    levels: tuple[Level, ...] | None = None
    has_reference: bool = True  # the first level then has no column

    @property
    def names(self) -> tuple[str, ...]:
        if self.levels is None:
            return (self.name,)
        return tuple(f"{self.name}[{level}]" for level in self.levels[self.has_reference :])

    def encode(self, column: Column, samples: pd.Index) -> Array:
        """The design columns, (samples, len(names))."""
        check_complete(self.name, column, samples)
        if self.levels is None:
            return to_numbers(self.name, column, samples)[:, np.newaxis]
        codes, present = factorize(column)
        positions = {level: position for position, level in enumerate(self.levels)}
        if unseen := [level for level in present if level not in positions]:
            raise ValueError(
                f"The covariate {self.name!r} has the unseen level {listing(unseen)}. The model "
                f"knows {listing(self.levels)}: use one of those, or fit again with the new level."
            )
        codes = np.array([positions[level] for level in present])[codes]
        return codes[:, np.newaxis] == np.arange(int(self.has_reference), len(self.levels))


@dataclass(frozen=True)
class Coding:
    """How covariates become design columns."""

    terms: tuple[Term, ...]
    from_coords: bool  # whether the covariates were coordinates of the array, given by name

    @classmethod
    def learn(cls, table: Table, samples: pd.Index, *, center: bool, from_coords: bool) -> "Coding":
        """Find the levels. Without centring, the first category stands in for an intercept."""
        terms = []
        has_intercept = center
        for name, column in table.columns.items():
            check_complete(name, column, samples)
            levels = find_levels(name, column)
            terms.append(Term(name, levels, levels is None or has_intercept))
            has_intercept = has_intercept or levels is not None
        coding = cls(tuple(terms), from_coords)
        if repeated := [name for name, count in Counter(coding.names).items() if count > 1]:
            raise ValueError(
                f"covariates gives two columns the name {listing(repeated)}. Rename a covariate "
                "or a level."
            )
        return coding

    @property
    def covariates(self) -> tuple[str, ...]:
        """The covariates as the caller gives them: `age`, `site`."""
        return tuple(term.name for term in self.terms)

    @property
    def names(self) -> tuple[str, ...]:
        """The design's columns: `age`, `site[b]`."""
        return tuple(name for term in self.terms for name in term.names)

    def encode(self, table: Table, samples: pd.Index, fill: Array | None = None) -> Array:
        """The design matrix. `fill`, one value per column, stands in for absent covariates."""
        columns = self._columns(table, complete=fill is None)
        design = np.empty((table.n_rows, len(self.names)))
        if fill is not None:
            design[:] = fill
        start = 0
        for term in self.terms:
            stop = start + len(term.names)
            if term.name in columns:
                design[:, start:stop] = term.encode(columns[term.name], samples)
            start = stop
        return design

    def to_json(self) -> dict[str, Any]:
        """Plain data that `from_json` reads."""
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Coding":
        terms = (
            Term(term["name"], term["levels"] and tuple(term["levels"]), term["has_reference"])
            for term in stored["terms"]
        )
        return cls(tuple(terms), stored["from_coords"])

    def _columns(self, table: Table, complete: bool) -> dict[str, Column]:
        if not table.named:
            if len(table.columns) != len(self.terms):
                raise ValueError(
                    f"covariates has {len(table.columns)} columns without names, but the model has "
                    f"{len(self.terms)} covariates: {listing(self.covariates)}. Give one column "
                    "for each, in that order."
                )
            return dict(zip(self.covariates, table.columns.values(), strict=True))
        if complete and (absent := [name for name in self.covariates if name not in table.columns]):
            raise ValueError(
                f"covariates lacks {listing(absent)}, which the model was fitted on. It has "
                f"{listing(table.columns)}: add or rename columns."
            )
        return dict(table.columns)
