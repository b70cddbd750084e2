"""Formulas: formulaic reads them and decides their columns, which are then kept as plain data."""

import functools
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.core.results import Array
from xsupcp.covariates.columns import find_levels, is_numeric, to_numbers
from xsupcp.covariates.formula.expressions import variable_name
from xsupcp.covariates.formula.factors import Factor, read_factor
from xsupcp.covariates.tables import Column
from xsupcp.labels.checks import listing

# Factors to multiply: the position of each, and whether it goes without its reference level.
Product = tuple[tuple[int, bool], ...]


def formula_variables(text: str) -> tuple[str, ...]:
    """The covariates that a formula reads."""
    factors = [read_factor(source) for term in _terms(text) for source in term]
    return tuple(dict.fromkeys(name for factor in factors for name in factor.variables))


@dataclass(frozen=True)
class Formula:
    """A formula, with all that is needed to give new samples the same columns."""

    text: str
    factors: tuple[Factor, ...]
    products: tuple[Product, ...]  # the empty product is the intercept
    means: dict[str, float]  # of the numeric covariates

    @classmethod
    def learn(
        cls, text: str, columns: Mapping[str, Column], samples: pd.Index, *, center: bool
    ) -> "Formula":
        terms = _terms(text)
        sources = list(dict.fromkeys(source for term in terms for source in term))
        for request in map(read_factor, sources):
            if variable_name(request.values) is None:
                for name in request.variables:
                    find_levels(name, columns[name])  # refuses numbers held as text
        means = {
            name: float(to_numbers(name, column, samples).mean())
            for name, column in columns.items()
            if is_numeric(column)
        }
        factors = tuple(Factor.learn(source, columns, samples) for source in sources)
        if center:  # centring is an intercept, with no column of its own
            terms = ((), *filter(None, terms))
        products = _products([[sources.index(source) for source in t] for t in terms], factors)
        return cls(text, factors, tuple(filter(None, products) if center else products), means)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(
            ":".join(parts) or "Intercept"
            for product in self.products
            for parts in itertools.product(*(self.factors[i].names(cut) for i, cut in product))
        )

    def encode(self, columns: Mapping[str, Column], samples: pd.Index) -> Array:
        """The design. An absent number is at its mean, and a category at its levels' shares."""
        coded = [self._encode_factor(factor, columns, samples) for factor in self.factors]
        design = np.ones((len(samples), len(self.names)))
        for position, parts in enumerate(self._multiplicands(coded)):
            for part in parts:
                design[:, position] *= part
        return design

    def to_json(self) -> dict[str, Any]:
        factors = [factor.to_json() for factor in self.factors]
        return {
            "text": self.text,
            "factors": factors,
            "products": self.products,
            "means": self.means,
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Formula":
        factors = tuple(map(Factor.from_json, stored["factors"]))
        products = tuple(tuple(map(tuple, product)) for product in stored["products"])
        return cls(stored["text"], factors, products, stored["means"])

    def _multiplicands(self, coded: list[Array]) -> Iterator[tuple[Array, ...]]:
        for product in self.products:
            blocks = [self.factors[i].reduce(coded[i]) if cut else coded[i] for i, cut in product]
            yield from itertools.product(*(block.T for block in blocks))

    def _encode_factor(
        self, factor: Factor, columns: Mapping[str, Column], samples: pd.Index
    ) -> Array:
        request = read_factor(factor.source)
        absent = [name for name in request.variables if name not in columns]
        if factor.levels is not None and len(absent) == len(request.variables):
            return np.tile(factor.shares, (len(samples), 1))
        if needed := [name for name in absent if name not in self.means]:
            raise ValueError(
                f"covariates lacks {listing(needed)}, which has no mean to stand in for it in "
                f"{factor.source}. Give its value."
            )
        if variable_name(request.values) is None:
            for name in set(request.variables) & set(self.means) & set(columns):
                to_numbers(name, columns[name], samples)  # refuses what is no longer a number
        typical = {name: np.full(len(samples), self.means[name]) for name in absent}
        return factor.encode({**columns, **typical}, samples)


@functools.lru_cache(maxsize=32)
def _terms(text: str) -> tuple[tuple[str, ...], ...]:
    """The source of each factor of each term. The intercept has none. Nothing is evaluated."""
    import formulaic
    from formulaic.errors import FormulaicError

    try:
        parsed = formulaic.Formula(text)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"covariates: the formula {text!r} cannot be read. {str(error).splitlines()[0]} Write "
            "it like '~ age + site', with back quotes around a name that has spaces."
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(
            f"covariates: the formula {text!r} must have one part and nothing left of '~', since "
            "da is the response. Write it like '~ age + site'."
        )
    return tuple(
        tuple(
            f"Q({factor.expr!r})" if factor.eval_method.value == "lookup" else factor.expr
            for factor in term.factors
            if (factor.eval_method.value, factor.expr) != ("literal", "1")
        )
        for term in parsed
    )


def _products(terms: list[list[int]], factors: tuple[Factor, ...]) -> list[Product]:
    """Ask formulaic which categories lose a level in which terms, on stand-ins for the factors."""
    import formulaic

    if not any(terms):
        return [() for _ in terms]
    stand_ins = {
        f"f{i}": [0.0, 1.0] if factor.levels is None else pd.Categorical(["a", "b"])
        for i, factor in enumerate(factors)
    }
    text = " + ".join(["0", *(":".join(f"f{i}" for i in term) or "1" for term in terms)])
    spec: Any = formulaic.model_matrix(text, pd.DataFrame(stand_ins), context={}).model_spec
    return [
        tuple((int(part.factor.expr[1:]), part.reduced) for part in scoped.factors)
        for term in spec.structure
        for scoped in term.scoped_terms
    ]
