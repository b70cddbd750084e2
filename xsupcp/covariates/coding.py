"""Turn covariates into design columns, the same way for training samples and new ones."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise, product, starmap
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.alerts import InputWarning, listing, warn
from xsupcp.core.results import Array
from xsupcp.covariates.columns import Level, check_complete, find_levels, is_numeric, to_numbers
from xsupcp.covariates.formula.factors import Factor
from xsupcp.covariates.formula.terms import Product, learn_terms
from xsupcp.covariates.tables import Column, Table, Used
from xsupcp.covariates.time_coding import TimeCoding, learn_time_codings
from xsupcp.labels.zones import DAY


@dataclass(frozen=True)
class Coding:
    """How covariates become design columns: a block of them for each product of factors.

    Without a formula, each covariate is a factor, and a product of its own.
    """

    used: Used
    from_coords: bool  # whether the covariates were coordinates of the array, given by name
    factors: tuple[Factor, ...] = ()
    products: tuple[Product, ...] = ()  # the empty product is the intercept
    formula: str | None = None
    # For a formula, the means of the numbers, and of times in seconds since 1970.
    means: dict[str, float] = field(default_factory=dict)

    @classmethod
    def learn(
        cls, table: Table, samples: pd.Index, formula: str | None, center: bool, from_coords: bool
    ) -> "Coding":
        """Find the levels. Without centring, the first category keeps all its levels' columns."""
        columns = table.columns
        used = {name: table.time_codings.get(name) for name in columns}
        for name, column in columns.items():
            check_complete(name, column, samples)
        if formula:
            numbers = [name for name, column in columns.items() if is_numeric(column)]
            means = {n: float(to_numbers(n, columns[n], samples).mean()) for n in numbers}
            learnt = learn_terms(formula, columns, samples, center)
            for factor in learnt[0]:
                for name, coding in factor.time_codings.items():
                    days = coding.days(name, columns[name])
                    means[name] = coding.origin + DAY * float(days.mean())
            return cls(used, from_coords, *learnt, formula, means)
        factors, products, has_intercept = [], [], center
        for i, (name, column) in enumerate(columns.items()):
            times = learn_time_codings({name: column})
            levels = None if times else find_levels(name, column)
            factors.append(Factor.plain(name, levels, times))
            products.append(((i, levels is not None and has_intercept),))
            has_intercept = has_intercept or levels is not None
        return cls(used, from_coords, tuple(factors), tuple(products))

    def check_names(self) -> None:
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise ValueError(
                f"covariates gives two columns the name {listing(repeated)}. Rename a covariate "
                "or a level."
            )

    @property
    def covariates(self) -> tuple[str, ...]:
        """The covariates as the caller gives them: `age`, `site`."""
        return tuple(self.used)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The design's columns: `age`, `site[b]`."""
        return tuple(
            ":".join(parts) if parts else "Intercept"
            for term in self.products
            for parts in product(*(self.factors[i].names(reduced) for i, reduced in term))
        )

    def shape(self, term: Product) -> list[int]:
        """The number of columns of each factor in a product."""
        return [self.factors[i].n_columns(reduced) for i, reduced in term]

    @cached_property
    def spans(self) -> list[slice]:
        """Where the columns of each product are."""
        widths = (math.prod(self.shape(term)) for term in self.products)
        return list(starmap(slice, pairwise(accumulate(widths, initial=0))))

    @property
    def n_columns(self) -> int:
        """Counted without building `names`: a formula can expand to billions of columns."""
        return self.spans[-1].stop if self.spans else 0

    def term_name(self, term: Product) -> str:
        """`site`, `bs(age, df=4)`, `age:site`."""
        return ":".join(self.factors[i].label for i, _ in term) if term else "Intercept"

    @property
    def term_columns(self) -> dict[str, Array]:
        """The positions of the columns of each term, by name."""
        found: dict[str, list[int]] = {}
        for term, span in zip(self.products, self.spans, strict=True):
            found.setdefault(self.term_name(term), []).extend(range(span.start, span.stop))
        return {name: np.array(columns) for name, columns in found.items() if columns}

    @property
    def term_factors(self) -> dict[str, set[str]]:
        """The factors of each term: `age` and `site` for `age:site`."""
        return {self.term_name(t): {self.factors[i].label for i, _ in t} for t in self.products}

    @property
    def references(self) -> dict[str, Level]:
        """The level that each category's coefficients are measured against. contr.sum has none."""
        dropped = {i for term in self.products for i, reduced in term if reduced}
        return {
            factor.label: factor.levels[0]
            for i, factor in enumerate(self.factors)
            if i in dropped and factor.levels and not factor.contrasts
        }

    @property
    def categories(self) -> dict[str, tuple[Level, ...]]:
        """The levels of each category."""
        return {factor.label: factor.levels for factor in self.factors if factor.levels}

    def encode(self, table: Table, samples: pd.Index, fill: Array | None = None) -> Array:
        """The design matrix. With `fill`, a value for each column, covariates may be absent.

        A formula has no use for those values: it puts the covariates at their own means.
        """
        columns = self.select(table, complete=fill is None).columns
        for name, column in columns.items():
            check_complete(name, column, samples)
        design = np.empty((len(samples), self.n_columns))
        if self.formula is None:
            for ((i, reduced),), span in zip(self.products, self.spans, strict=True):
                if (factor := self.factors[i]).label in columns:
                    design[:, span] = factor.columns(factor.encode(columns, samples, {}), reduced)
                elif fill is not None:
                    design[:, span] = fill[span]
            return design
        coded = [factor.encode(columns, samples, self.means) for factor in self.factors]
        for term, span in zip(self.products, self.spans, strict=True):
            block = np.ones((len(samples), 1))
            for i, reduced in term:
                part = self.factors[i].columns(coded[i], reduced)
                with np.errstate(all="ignore"):
                    block = (block[:, :, None] * part[:, None, :]).reshape(len(samples), -1)
            design[:, span] = block
        if not (finite := np.isfinite(design).all(axis=0)).all():
            raise ValueError(
                f"covariates: {self.names[finite.argmin()]} is not finite. Scale its factors down."
            )
        return design

    def to_json(self) -> dict[str, Any]:
        """Plain data that `from_json` reads. Beside a formula, "terms" only name its inputs."""
        terms = []
        for i, (name, part_of) in enumerate(self.used.items()):
            term: dict[str, Any] = {"name": name, "levels": None, "has_reference": True}
            if self.formula is None:
                factor, ((_, reduced),) = self.factors[i], self.products[i]
                term |= {"levels": factor.levels, "has_reference": reduced or factor.levels is None}
                if name in factor.time_codings:
                    term["clock"] = factor.time_codings[name].to_json()
            terms.append(term | ({"part_of": part_of.to_json()} if part_of else {}))
        stored = {"terms": terms, "from_coords": self.from_coords}
        if self.formula is not None:
            stored["formula"] = {
                "text": self.formula,
                "factors": [factor.to_json() for factor in self.factors],
                "products": self.products,
                "means": self.means,
            }
        return stored

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Coding":
        used, factors, products = {}, [], []
        for i, term in enumerate(stored["terms"]):
            name, levels = term["name"], term["levels"] and tuple(term["levels"])
            used[name] = TimeCoding.from_json(term["part_of"]) if "part_of" in term else None
            times = {name: TimeCoding.from_json(term["clock"])} if "clock" in term else {}
            if times and levels is not None:
                raise ValueError("one of its covariates is both a time and a category")
            factors.append(Factor.plain(name, levels, times))
            products.append(((i, term["has_reference"] and levels is not None),))
        if "formula" not in stored:
            return cls(used, stored["from_coords"], tuple(factors), tuple(products))
        formula = stored["formula"]
        return cls(
            used,
            stored["from_coords"],
            tuple(map(Factor.from_json, formula["factors"])),
            tuple(tuple(map(tuple, term)) for term in formula["products"]),
            formula["text"],
            formula["means"],
        )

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
            if len(table.columns) != len(self.used):
                raise ValueError(
                    f"covariates has {len(table.columns)} columns without names, but the model has "
                    f"{len(self.used)} covariates: {listing(self.covariates)}. Give one column "
                    "for each, in that order."
                )
            return dict(zip(self.covariates, table.columns.values(), strict=True))
        if complete and (absent := [name for name in self.covariates if name not in table.columns]):
            raise ValueError(
                f"covariates lacks {listing(absent)}, which the model was fitted on. It has "
                f"{listing(table.columns)}: add or rename columns."
            )
        return dict(table.columns)


NO_COVARIATES = Coding({}, from_coords=False)
