"""A formula's terms. Formulaic decides them once, and they are kept as plain data."""

from collections.abc import Mapping
from functools import cache, lru_cache, partial
from itertools import chain
from typing import Any

import pandas as pd

from xsupcp.covariates.formula.factors import Factor
from xsupcp.covariates.limits import (
    MAX_COLUMNS,
    MAX_CROSSED,
    MAX_DEGREE,
    MAX_TERMS,
    LimitError,
    check_limit,
)
from xsupcp.covariates.tables import Column

# The factors of a term, each as (its position, whether its reference level is dropped).
Product = tuple[tuple[int, bool], ...]

_FEWER = "Write fewer interactions: (a + b + c)**2 has only the pairs of a * b * c."
# Most products in (a + b + c)**2 are repeats, so allow more to be formed than are kept.
_MAX_PRODUCTS = 10 * MAX_TERMS


def formula_variables(text: str) -> tuple[str, ...]:
    """The covariates that a formula reads."""
    factors = map(Factor.parse, dict.fromkeys(chain(*read_terms(text))))
    return tuple(dict.fromkeys(name for factor in factors for name in factor.variables))


def learn_terms(
    text: str, columns: Mapping[str, Column], samples: pd.Index, center: bool
) -> tuple[tuple[Factor, ...], tuple[Product, ...]]:
    """A formula's factors, and the products of them that make up its design."""
    terms = read_terms(text)
    sources = list(dict.fromkeys(chain(*terms)))
    factors, n_numbers = [], 0
    for source in sources:
        factors.append(Factor.learn(source, columns, samples))
        n_numbers += factors[-1].width
        check_limit("the number of columns", n_numbers, MAX_COLUMNS, "Use fewer splines.")
    if center:  # centring is an intercept, with no column of its own
        terms = ((), *filter(None, terms))
    products = _products([[sources.index(source) for source in term] for term in terms], factors)
    return tuple(factors), tuple(filter(None, products) if center else products)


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


@lru_cache(maxsize=32)
def read_terms(text: str) -> tuple[tuple[str, ...], ...]:
    """The source of each factor of each term. The intercept has none. Nothing is evaluated."""
    import formulaic

    try:
        parsed = formulaic.Formula(text, _parser=_parser())
    except LimitError:
        raise
    except Exception as error:  # formulaic fails in many ways on text that is far from a formula
        reason = str(error).partition("\n")[0]
        raise ValueError(
            f"covariates: the formula {text!r} cannot be read. {reason} Write it like "
            "'~ age + site', with back quotes around a name that has spaces."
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


@cache
def _parser() -> Any:
    """Formulaic's parser, with operators that refuse more than MAX_TERMS terms."""
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
    from formulaic.parser.types import Operator

    usual = DefaultOperatorResolver().operators
    cross = next(operator for operator in usual if operator.symbol == ":")

    def bounded(operator: Any) -> Any:
        if operator.arity != 2 or operator.structural:
            return operator
        is_power = operator.symbol in ("**", "^")
        return Operator(
            operator.symbol,
            arity=2,
            precedence=operator.precedence,
            associativity=operator.associativity,
            to_terms=partial(_power, cross) if is_power else partial(_apply, operator),
        )

    class Resolver(DefaultOperatorResolver):
        @property
        def operators(self) -> list[Any]:
            return [bounded(operator) for operator in super().operators]

    return DefaultFormulaParser(operator_resolver=Resolver())


def _apply(operator: Any, left: Any, right: Any) -> Any:
    if operator.symbol not in ("*", ":") or len(left) * len(right) <= _MAX_PRODUCTS:
        terms = operator.to_terms(left, right)
        if len(terms) <= MAX_TERMS + 1:  # and the intercept
            return terms
    raise LimitError(f"covariates: the formula expands to more than {MAX_TERMS:,} terms. {_FEWER}")


def _power(cross: Any, base: Any, exponent: Any) -> Any:
    """Multiply by `base` repeatedly. Formulaic would form all len(base) ** exponent products."""
    written = " + ".join(map(str, exponent))
    if not written.isdecimal() or int(written) < 1:
        raise ValueError("A power of terms must be a positive integer.")
    check_limit("a power of terms", int(written), MAX_DEGREE, "For a number's, write I(x ** 2).")
    terms = base
    for _ in range(int(written) - 1):
        last, terms = terms, _apply(cross, terms, base)
        if list(terms) == list(last):
            break
    return terms
