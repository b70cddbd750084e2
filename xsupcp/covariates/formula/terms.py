"""A formula's design columns. Formulaic decides them once, and they are kept as plain data."""

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.core.results import Array
from xsupcp.covariates.columns import Level, is_numeric, to_numbers
from xsupcp.covariates.formula.expressions import variable_name
from xsupcp.covariates.formula.factors import Factor, read_factor
from xsupcp.covariates.formula.parsing import read_terms
from xsupcp.covariates.limits import MAX_COLUMNS, MAX_CROSSED, check_limit
from xsupcp.covariates.tables import Column
from xsupcp.labels.checks import listing
from xsupcp.labels.zones import DAY

# The factors of a term, as (position in Formula.factors, whether its reference level is dropped).
Product = tuple[tuple[int, bool], ...]


def formula_variables(text: str) -> tuple[str, ...]:
    """The covariates that a formula reads."""
    factors = map(read_factor, dict.fromkeys(itertools.chain(*read_terms(text))))
    return tuple(dict.fromkeys(name for factor in factors for name in factor.variables))


@dataclass(frozen=True)
class Formula:
    """A formula, with all that is needed to give new samples the same columns."""

    text: str
    factors: tuple[Factor, ...]
    products: tuple[Product, ...]  # the empty product is the intercept
    means: dict[str, float]  # of the numeric covariates, and of times in seconds since 1970

    @classmethod
    def learn(
        cls, text: str, columns: Mapping[str, Column], samples: pd.Index, *, center: bool
    ) -> "Formula":
        terms = read_terms(text)
        sources = list(dict.fromkeys(source for term in terms for source in term))
        means = {
            name: float(to_numbers(name, column, samples).mean())
            for name, column in columns.items()
            if is_numeric(column)
        }
        factors, n_numbers = [], 0
        for source in sources:
            factors.append(Factor.learn(source, columns, samples))
            n_numbers += factors[-1].width
            check_limit("the number of columns", n_numbers, MAX_COLUMNS, "Use fewer splines.")
            for name, coding in factors[-1].time_codings.items():
                means[name] = coding.origin + DAY * float(coding.days(name, columns[name]).mean())
        if center:  # centring is an intercept, with no column of its own
            terms = ((), *filter(None, terms))
        products = _products([[sources.index(source) for source in t] for t in terms], factors)
        return cls(
            text, tuple(factors), tuple(filter(None, products) if center else products), means
        )

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(
            ":".join(parts) or "Intercept"
            for product in self.products
            for parts in itertools.product(
                *(self.factors[i].names(reduced) for i, reduced in product)
            )
        )

    @property
    def n_columns(self) -> int:
        return sum(width for _, width in self.term_widths)

    @property
    def term_widths(self) -> list[tuple[str, int]]:
        """The name of each product, and its number of columns."""
        return [
            (
                ":".join(self.labels(product)) or "Intercept",
                math.prod(self.factors[i].n_columns(reduced) for i, reduced in product),
            )
            for product in self.products
        ]

    def labels(self, product: Product) -> list[str]:
        return [self.factors[i].label for i, _ in product]

    @property
    def references(self) -> dict[str, Level]:
        """Each category's reference level. Contrasts such as contr.sum have none."""
        dropped = {i for product in self.products for i, reduced in product if reduced}
        return {
            factor.label: factor.levels[0]
            for i, factor in enumerate(self.factors)
            if i in dropped and factor.levels and not read_factor(factor.source).contrasts
        }

    def encode(self, columns: Mapping[str, Column], samples: pd.Index) -> Array:
        """The design. An absent number is at its mean, and a category at its levels' shares."""
        coded = [self._encode_factor(factor, columns, samples) for factor in self.factors]
        design, start = np.empty((len(samples), self.n_columns)), 0
        for product in self.products:
            block = np.ones((len(samples), 1))
            for i, reduced in product:
                part = self.factors[i].reduce(coded[i]) if reduced else coded[i]
                with np.errstate(all="ignore"):
                    block = (block[:, :, None] * part[:, None, :]).reshape(len(samples), -1)
            design[:, start : start + block.shape[1]] = block
            start += block.shape[1]
        if not (finite := np.isfinite(design).all(axis=0)).all():
            raise ValueError(
                f"covariates: {self.names[finite.argmin()]} is not finite. Scale its factors down."
            )
        return design

    def to_json(self) -> dict[str, Any]:
        return {
            "text": self.text,
            "factors": [factor.to_json() for factor in self.factors],
            "products": self.products,
            "means": self.means,
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Formula":
        factors = tuple(map(Factor.from_json, stored["factors"]))
        products = tuple(tuple(map(tuple, product)) for product in stored["products"])
        return cls(stored["text"], factors, products, stored["means"])

    def _encode_factor(
        self, factor: Factor, columns: Mapping[str, Column], samples: pd.Index
    ) -> Array:
        parsed = read_factor(factor.source)
        absent = [name for name in parsed.variables if name not in columns]
        if factor.levels is not None and len(absent) == len(parsed.variables):
            return np.tile(factor.shares, (len(samples), 1))
        if needed := [name for name in absent if name not in self.means]:
            raise ValueError(
                f"covariates lacks {listing(needed)}, which has no mean to stand in for it in "
                f"{factor.source}. Give its value."
            )
        columns = factor.in_days(columns)
        if variable_name(parsed.values) is None:
            for name in set(parsed.variables) & set(self.means) & set(columns):
                to_numbers(name, columns[name], samples)  # refuses what is no longer a number
        means = self.means | {
            name: (self.means[name] - coding.origin) / DAY
            for name, coding in factor.time_codings.items()
            if name in absent
        }
        typical = {name: np.full(len(samples), means[name]) for name in absent}
        return factor.encode({**columns, **typical}, samples)


def _products(terms: list[list[int]], factors: list[Factor]) -> list[Product]:
    """Ask formulaic, on a dummy table, which categories drop their reference in which terms."""
    import formulaic

    if not any(terms):
        return [() for _ in terms]
    # Formulaic looks at every subset of a term's categories.
    crossed = max(sum(factors[i].levels is not None for i in term) for term in terms)
    check_limit("the number of categories in a term", crossed, MAX_CROSSED, "Cross fewer of them.")
    dummies = {
        f"f{i}": [0.0, 1.0] if factor.levels is None else pd.Categorical(["a", "b"])
        for i, factor in enumerate(factors)
    }
    text = " + ".join(["0", *(":".join(f"f{i}" for i in term) or "1" for term in terms)])
    spec: Any = formulaic.model_matrix(text, pd.DataFrame(dummies), context={}).model_spec
    return [
        tuple((int(part.factor.expr[1:]), part.reduced) for part in scoped.factors)
        for term in spec.structure
        for scoped in term.scoped_terms
    ]
