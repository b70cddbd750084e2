"""Recover each sample's level of a category from the design, since a model keeps only that."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xsupcp.core.results import Array
from xsupcp.covariates.coding import Coding
from xsupcp.covariates.columns import Level
from xsupcp.covariates.formula.expressions import variable_name
from xsupcp.covariates.formula.factors import read_factor
from xsupcp.covariates.formula.terms import Formula
from xsupcp.labels.checks import listing


class Category(NamedTuple):
    """The levels of a covariate, and each sample's position among them."""

    levels: tuple[Level, ...]
    codes: Array

    def at(self, rows: Array) -> "Category":
        return Category(self.levels, self.codes[rows])

    def settles(self, columns: Array) -> bool:
        """Whether these columns of the design are the same for all samples of a level."""
        _, first, level = np.unique(self.codes, return_index=True, return_inverse=True)
        return bool((columns == columns[first[level]]).all())


def categories(coding: Coding, design: Array) -> dict[str, Category]:
    """The categories that can be read off the design. A number that is 0 or 1 counts as one."""
    found: dict[str, Category] = {}
    for name, levels, block, contrasts in _parts(coding, design):
        if levels is None and block.shape[1] == 1 and np.unique(block).tolist() == [0, 1]:
            found.setdefault(name, Category((0, 1), block[:, 0].astype(np.intp)))
        elif levels is not None:
            # Minus the squared distance to each level's row, up to a constant for each sample.
            nearness = 2 * block @ contrasts.T - np.vecdot(contrasts, contrasts)
            found.setdefault(name, Category(levels, nearness.argmax(axis=1)))
    return found


def not_a_category_message(coding: Coding, name: object, found: dict[str, Category]) -> str:
    """Why `name` is none of the categories that were `found`."""
    choices = f"Choose from {listing(found)}." if found else "The model has no category to predict."
    if not isinstance(name, str):
        return f"covariate must be one name, not a {type(name).__name__}. {choices}"
    if (formula := coding.formula) is not None:
        shown = {each for each, *_ in _formula_parts(formula, np.empty((0, formula.n_columns)))}
        if name in _factor_names(formula) and name not in shown:
            return (
                f"{name!r} is only within interactions in {formula.text!r}, from which its values "
                f"cannot be told. Fit with {name!r} as a term of its own too."
            )
        if name in coding.covariates and name not in shown:
            return f"{name!r} is only within expressions in {formula.text!r}. {choices}"
    if name in coding.covariates or name in coding.term_columns:
        return (
            f"{name!r} is a number, and not just 0 or 1, so it has no levels. Use "
            "predict_covariates, or fit it as a category with pd.Categorical or C() in a formula."
        )
    return f"The model was not fitted on a covariate {name!r}. {choices}"


# A covariate's name, its levels or None, its design columns, and each level's row in them.
_Part = tuple[str, tuple[Level, ...] | None, Array, Array]


def _parts(coding: Coding, design: Array) -> Iterator[_Part]:
    if coding.formula is not None:
        yield from _formula_parts(coding.formula, design)
        return
    start = 0
    for term in coding.terms:
        stop = start + len(term.names)
        contrasts = np.eye(len(term.levels or ()))[:, int(term.has_reference) :]
        yield term.name, term.levels, design[:, start:stop], contrasts
        start = stop


def _formula_parts(formula: Formula, design: Array) -> Iterator[_Part]:
    start, names = 0, _factor_names(formula)
    for product, (_, width) in zip(formula.products, formula.term_widths, strict=True):
        shape = [formula.factors[i].n_columns(reduced) for i, reduced in product]
        block = design[:, start : start + width].reshape(len(design), *shape)
        start += width
        # A category with a column for every level sums to one, and so drops out of a product.
        drops = [formula.factors[i].levels is not None and not reduced for i, reduced in product]
        for place, (i, reduced) in enumerate(product):
            others = [other for other in range(len(product)) if other != place]
            if all(drops[other] for other in others):
                factor = formula.factors[i]
                each = np.eye(len(factor.levels or ()))
                own = block.sum(axis=tuple(other + 1 for other in others))
                yield names[i], factor.levels, own, factor.reduce(each) if reduced else each


def _factor_names(formula: Formula) -> list[str]:
    """Each factor's name: `site` for `site` or `C(site, contr.sum)`, or else its expression."""
    return [variable_name(read_factor(f.source).values) or f.label for f in formula.factors]
