"""Recover each sample's level of a category from the design, since a model keeps only that."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xsupcp.alerts import listing
from xsupcp.core.results import Array
from xsupcp.covariates.coding import Coding
from xsupcp.covariates.columns import Level
from xsupcp.covariates.formula.factors import Factor


class Category(NamedTuple):
    """The levels of a covariate, and each sample's position among them."""

    levels: tuple[Level, ...]
    codes: Array

    def at(self, rows: Array) -> "Category":
        return Category(self.levels, self.codes[rows])

    def determines(self, columns: Array) -> bool:
        """Whether these columns of the design are the same for all samples of a level."""
        _, first, level = np.unique(self.codes, return_index=True, return_inverse=True)
        return bool((columns == columns[first[level]]).all())


def categories(coding: Coding, design: Array) -> dict[str, Category]:
    """The categories that can be read off the design. A number that is 0 or 1 counts as one."""
    found: dict[str, Category] = {}
    for factor, block, rows in _blocks(coding, design):
        name, levels = _name(factor), factor.levels
        if levels is None and block.shape[1] == 1 and np.unique(block).tolist() == [0, 1]:
            found.setdefault(name, Category((0, 1), block[:, 0].astype(np.intp)))
        elif levels is not None:
            # Minus the squared distance to each level's row, up to a constant for each sample.
            nearness = 2 * block @ rows.T - np.vecdot(rows, rows)
            found.setdefault(name, Category(levels, nearness.argmax(axis=1)))
    return found


def not_a_category_message(coding: Coding, name: object, found: dict[str, Category]) -> str:
    """Why `name` is none of the categories that were `found`."""
    choices = f"Choose from {listing(found)}." if found else "The model has no category to predict."
    if not isinstance(name, str):
        return f"covariate must be one name, not a {type(name).__name__}. {choices}"
    if name not in {_name(each) for each, *_ in _blocks(coding, np.empty((0, coding.n_columns)))}:
        if name in map(_name, coding.factors):
            return (
                f"{name!r} is only within interactions in {coding.formula!r}, from which its "
                f"values cannot be told. Fit with {name!r} as a term of its own too."
            )
        if name in coding.covariates:
            return f"{name!r} is only within expressions in {coding.formula!r}. {choices}"
    if name in coding.covariates or name in coding.term_columns:
        return (
            f"{name!r} is a number, and not just 0 or 1, so it has no levels. Use "
            "predict_covariates, or fit it as a category with pd.Categorical or C() in a formula."
        )
    return f"The model was not fitted on a covariate {name!r}. {choices}"


def _blocks(coding: Coding, design: Array) -> Iterator[tuple[Factor, Array, Array]]:
    """Each factor whose columns can be had from the design, those, and each level's row in them."""
    for term, span in zip(coding.products, coding.spans, strict=True):
        block = design[:, span].reshape(len(design), *coding.shape(term))
        # A category with a column for every level sums to one, and so drops out of a product.
        drops = [coding.factors[i].levels is not None and not reduced for i, reduced in term]
        for place, (i, reduced) in enumerate(term):
            others = [other for other in range(len(term)) if other != place]
            if all(drops[other] for other in others):
                factor = coding.factors[i]
                own = block.sum(axis=tuple(other + 1 for other in others)) if others else block
                yield factor, own, factor.columns(np.eye(len(factor.levels or ())), reduced)


def _name(factor: Factor) -> str:
    """`site` for `site` or `C(site, contr.sum)`, or else the expression."""
    return factor.covariate or factor.label
