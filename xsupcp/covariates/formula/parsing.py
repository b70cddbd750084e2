"""Parse a formula into its terms, and stop early if it expands to too many."""

from functools import cache, lru_cache, partial
from typing import Any

from xsupcp.covariates.limits import MAX_DEGREE, MAX_TERMS, LimitError, check_limit

_FEWER = "Write fewer interactions: (a + b + c)**2 has only the pairs of a * b * c."
# Most products in (a + b + c)**2 are repeats, so allow more to be formed than are kept.
_MAX_PRODUCTS = 10 * MAX_TERMS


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
