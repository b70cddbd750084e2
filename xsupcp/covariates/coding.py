"""Turn covariates into design columns, the same way for training samples and new ones."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.alerts import InputWarning, warn
from xsupcp.core.results import Array
from xsupcp.covariates.columns import (
    Level,
    check_complete,
    find_levels,
    level_positions,
    to_numbers,
)
from xsupcp.covariates.formula.terms import Formula
from xsupcp.covariates.tables import Column, Table, Used
from xsupcp.covariates.time_coding import UNIT, TimeCoding, learn_time_codings
from xsupcp.labels.checks import listing


@dataclass(frozen=True)
class PlainTerm:
    """A covariate used as it is: a number, a time, or a category with indicator columns."""

    name: str
    levels: tuple[Level, ...] | None = None
    has_reference: bool = True  # the first level then has no column
    time_coding: TimeCoding | None = None  # if it is a date or a duration
    part_of: TimeCoding | None = None  # for "time.season", the coding of "time"

    @classmethod
    def learn(cls, name: str, column: Column, has_intercept: bool) -> "PlainTerm":
        if codings := learn_time_codings({name: column}):
            return cls(name, time_coding=codings[name])
        levels = find_levels(name, column)
        return cls(name, levels, levels is None or has_intercept)

    @property
    def names(self) -> tuple[str, ...]:
        if self.levels is None:
            return (f"{self.name}[{UNIT}]" if self.time_coding else self.name,)
        return tuple(f"{self.name}[{level}]" for level in self.levels[self.has_reference :])

    def encode(self, column: Column, samples: pd.Index) -> Array:
        """The design columns, (samples, len(names))."""
        check_complete(self.name, column, samples)
        if self.time_coding:
            return self.time_coding.days(self.name, column)[:, np.newaxis]
        if self.levels is None:
            return to_numbers(self.name, column, samples)[:, np.newaxis]
        codes = level_positions(self.name, column, self.levels)
        return codes[:, np.newaxis] == np.arange(int(self.has_reference), len(self.levels))

    def to_json(self) -> dict[str, Any]:
        stored = {"name": self.name, "levels": self.levels, "has_reference": self.has_reference}
        times = {"clock": self.time_coding, "part_of": self.part_of}
        return stored | {key: coding.to_json() for key, coding in times.items() if coding}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "PlainTerm":
        levels = stored["levels"] and tuple(stored["levels"])
        time_coding = TimeCoding.from_json(stored["clock"]) if "clock" in stored else None
        part_of = TimeCoding.from_json(stored["part_of"]) if "part_of" in stored else None
        if time_coding and levels is not None:
            raise ValueError("one of its covariates is both a time and a category")
        return cls(stored["name"], levels, stored["has_reference"], time_coding, part_of)


@dataclass(frozen=True)
class Coding:
    """How covariates become design columns."""

    terms: tuple[PlainTerm, ...]
    from_coords: bool  # whether the covariates were coordinates of the array, given by name
    formula: Formula | None = None  # makes the columns, and `terms` then only name its inputs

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
        """Find the levels. Without centring, the first category keeps all its levels' columns."""
        terms = []
        has_intercept = center
        for name, column in table.columns.items():
            check_complete(name, column, samples)
            term = PlainTerm(name) if formula else PlainTerm.learn(name, column, has_intercept)
            terms.append(replace(term, part_of=table.time_codings.get(name)))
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
        """Counted without building `names`: a formula can expand to billions of columns."""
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
        """The factors of each term: `age` and `site` for `age:site`."""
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
        terms = map(PlainTerm.from_json, stored["terms"])
        formula = Formula.from_json(stored["formula"]) if "formula" in stored else None
        return cls(tuple(terms), stored["from_coords"], formula)

    def select(self, table: Table, complete: bool = True) -> Table:
        """Keep the model's covariates, under its names. If `complete`, refuse to lack any."""
        columns = self._columns(table, complete)
        kept = {name: columns[name] for name in self.covariates if name in columns}
        return replace(table, columns=kept, named=True)

    def _columns(self, table: Table, complete: bool) -> dict[str, Column]:
        default_names = tuple(f"x{i}" for i in range(len(table.columns)))
        by_position = table.foreign and self.covariates == default_names
        if by_position and table.named and set(default_names).isdisjoint(table.columns):
            warn(
                "The model was fitted on columns without names, so the columns "
                f"{listing(table.columns)} are taken to be in the same order.",
                InputWarning,
            )
            return dict(zip(default_names, table.columns.values(), strict=True))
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
