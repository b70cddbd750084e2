"""Covariates to the columns of a design matrix, the same way every time."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.alerts import InputWarning, warn
from xsupcp.core.results import Array
from xsupcp.covariates.clocks import UNIT, Clock, learn_clocks
from xsupcp.covariates.columns import (
    Level,
    check_complete,
    find_levels,
    level_positions,
    to_numbers,
)
from xsupcp.covariates.formula.terms import Formula
from xsupcp.covariates.tables import Column, Table, Used
from xsupcp.labels.checks import listing


@dataclass(frozen=True)
class Term:
    """One covariate: a number, a time, or a category with a column per level but the reference."""

    name: str
    levels: tuple[Level, ...] | None = None
    has_reference: bool = True  # the first level then has no column
    clock: Clock | None = None  # if it is a time
    part_of: Clock | None = None  # if it was taken from a date, as "time.season" is

    @classmethod
    def learn(cls, name: str, column: Column, has_intercept: bool) -> "Term":
        if clocks := learn_clocks({name: column}):
            return cls(name, clock=clocks[name])
        levels = find_levels(name, column)
        return cls(name, levels, levels is None or has_intercept)

    @property
    def names(self) -> tuple[str, ...]:
        if self.levels is None:
            return (f"{self.name}[{UNIT}]" if self.clock else self.name,)
        return tuple(f"{self.name}[{level}]" for level in self.levels[self.has_reference :])

    def encode(self, column: Column, samples: pd.Index) -> Array:
        """The design columns, (samples, len(names))."""
        check_complete(self.name, column, samples)
        if self.clock:
            return self.clock.days(self.name, column)[:, np.newaxis]
        if self.levels is None:
            return to_numbers(self.name, column, samples)[:, np.newaxis]
        codes = level_positions(self.name, column, self.levels)
        return codes[:, np.newaxis] == np.arange(int(self.has_reference), len(self.levels))

    def to_json(self) -> dict[str, Any]:
        stored = {"name": self.name, "levels": self.levels, "has_reference": self.has_reference}
        clocks = {"clock": self.clock, "part_of": self.part_of}
        return stored | {key: clock.to_json() for key, clock in clocks.items() if clock}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Term":
        levels = stored["levels"] and tuple(stored["levels"])
        clocks = {k: Clock.from_json(stored[k]) for k in ("clock", "part_of") if k in stored}
        if "clock" in clocks and levels is not None:
            raise ValueError("one of its covariates is both a time and a category")
        return cls(stored["name"], levels, stored["has_reference"], **clocks)


@dataclass(frozen=True)
class Coding:
    """How covariates become design columns."""

    terms: tuple[Term, ...]
    from_coords: bool  # whether the covariates were coordinates of the array, given by name
    formula: Formula | None = None  # it then does the coding, and the terms only name its inputs

    @classmethod
    def learn(
        cls,
        table: Table,
        samples: pd.Index,
        *,
        center: bool,
        from_coords: bool,
        formula: str | None = None,
    ) -> "Coding":
        """Find the levels. Without centring, the first category stands in for an intercept."""
        terms = []
        has_intercept = center
        for name, column in table.columns.items():
            check_complete(name, column, samples)
            term = Term(name) if formula else Term.learn(name, column, has_intercept)
            terms.append(replace(term, part_of=table.clocks.get(name)))
            has_intercept = has_intercept or term.levels is not None
        learnt = Formula.learn(formula, table.columns, samples, center=center) if formula else None
        return cls(tuple(terms), from_coords, learnt)

    def check_names(self) -> None:
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise ValueError(
                f"covariates gives two columns the name {listing(repeated)}. Rename a covariate "
                "or a level."
            )

    @property
    def covariates(self) -> tuple[str, ...]:
        """The covariates as the caller gives them: `age`, `site`."""
        return tuple(term.name for term in self.terms)

    @property
    def used(self) -> Used:
        return {term.name: term.part_of for term in self.terms}

    @property
    def names(self) -> tuple[str, ...]:
        """The design's columns: `age`, `site[b]`."""
        if self.formula is not None:
            return self.formula.names
        return tuple(name for term in self.terms for name in term.names)

    @property
    def n_columns(self) -> int:
        """Counted without their names, of which a formula can ask for billions."""
        return len(self.names) if self.formula is None else self.formula.n_columns

    @property
    def term_columns(self) -> dict[str, Array]:
        """The positions of the columns of each term: `site`, `bs(age, df=4)`, `age:site`."""
        own = [(term.name, len(term.names)) for term in self.terms]
        found: dict[str, list[int]] = {}
        start = 0
        for name, width in own if self.formula is None else self.formula.term_widths:
            found.setdefault(name, []).extend(range(start, start + width))
            start += width
        return {name: np.array(columns) for name, columns in found.items() if columns}

    @property
    def term_factors(self) -> dict[str, set[str]]:
        """What each term is the product of."""
        if self.formula is None:
            return {term.name: {term.name} for term in self.terms}
        labels = map(self.formula.labels, self.formula.products)
        return {
            name: set(of) for (name, _), of in zip(self.formula.term_widths, labels, strict=True)
        }

    @property
    def references(self) -> dict[str, Level]:
        """For each category that has one, the level that its coefficients are measured against."""
        if self.formula is not None:
            return self.formula.references
        return {t.name: t.levels[0] for t in self.terms if t.levels and t.has_reference}

    @property
    def categories(self) -> dict[str, tuple[Level, ...]]:
        """The levels of each category."""
        if self.formula is not None:
            return {part.label: part.levels for part in self.formula.factors if part.levels}
        return {term.name: term.levels for term in self.terms if term.levels}

    def encode(self, table: Table, samples: pd.Index, fill: Array | None = None) -> Array:
        """The design matrix. `fill`, one value per column, stands in for absent covariates."""
        columns = self.select(table, complete=fill is None).columns
        if self.formula is not None:
            for name, column in columns.items():
                check_complete(name, column, samples)
            return self.formula.encode(columns, samples)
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
        stored = {"terms": [term.to_json() for term in self.terms], "from_coords": self.from_coords}
        return stored if self.formula is None else stored | {"formula": self.formula.to_json()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Coding":
        terms = map(Term.from_json, stored["terms"])
        formula = Formula.from_json(stored["formula"]) if "formula" in stored else None
        return cls(tuple(terms), stored["from_coords"], formula)

    def select(self, table: Table, complete: bool = True) -> Table:
        """The table with only the covariates, under their names. If `complete`, it needs all."""
        columns = self._columns(table, complete)
        kept = {name: columns[name] for name in self.covariates if name in columns}
        return replace(table, columns=kept, named=True)

    def _columns(self, table: Table, complete: bool) -> dict[str, Column]:
        made_up = tuple(f"x{i}" for i in range(len(table.columns)))
        by_position = table.foreign and self.covariates == made_up
        if by_position and table.named and set(made_up).isdisjoint(table.columns):
            warn(
                "The model was fitted on columns without names, so the columns "
                f"{listing(table.columns)} are taken to be in the same order.",
                InputWarning,
            )
            return dict(zip(made_up, table.columns.values(), strict=True))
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


NO_COVARIATES = Coding((), from_coords=False)
