"""The independent units of a study: samples, groups, the levels of a dimension, or blocks."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from xsupcp.core.results import Array
from xsupcp.inference.series import TimeSeries
from xsupcp.labels.layout import Layout
from xsupcp.labels.samples import groups

# Five units have 16 patterns of signs, so no p-value can be below 1/16.
FEW_UNITS = 6


class Units(NamedTuple):
    """The units at which a term is tested."""

    name: str  # empty if they are the samples
    labels: Array | None = None  # of each sample, from 0
    is_inferred: bool = False  # from the dimensions, and not from `groups`
    series: TimeSeries | None = None  # if they are its blocks
    is_short: bool = False  # whether the correlation reaches from one block into the next

    @property
    def title(self) -> str:
        """The name that results give as their ``unit``."""
        return self.name or "sample"

    def of_samples(self, n: int) -> Array:
        """The unit of each of `n` samples."""
        return np.arange(n) if self.labels is None else self.labels

    def warnings(self, term: str, n_tested: int | None = None) -> list[str]:
        """Why a term's p-values are invalid or weak. `n_tested` units have their signs flipped."""
        count = FEW_UNITS if self.labels is None else self.labels.max() + 1
        if self.is_short:
            return [
                f"The residuals stay correlated for so long that even {count} {self.name} are not "
                "independent, so p-values may be too small and intervals too narrow. The series is "
                "too short for its memory: use a longer one, or fit its differences."
            ]
        if self.is_inferred and count < FEW_UNITS:
            return [
                f"{term!r} varies only along {self.name}, so its {count} values count as the "
                "independent units, which leaves the test little power. If they are fixed "
                "occasions on which each subject is measured, fit with groups= naming the subjects."
            ]
        if n_tested is not None and n_tested < FEW_UNITS:
            units = f"groups ({self.name})" if self.name else "samples"
            return [
                f"{term!r} varies among only {n_tested} independent {units}, so no effect can give "
                f"it a p-value below {2.0 ** (1 - n_tested):.2g}. That takes at least {FEW_UNITS}."
            ]
        return []


def given_units(layout: Layout, name: str | None, seen: Array) -> Units:
    """The groups that a fit was told of, among the rows in the mask `seen`."""
    if name is None:
        return Units("")
    return Units(name, renumbered(groups(layout, name, "groups")[seen]))


def units_by_term(
    layout: Layout, terms: dict[str, Array], design: Array, seen: Array, given: Units
) -> dict[str, Units]:
    """The units of each term: the `given` groups, or else the dimensions along which it varies.

    With samples along subject and visit, a subject's age has the subjects as its units.
    """
    if given.labels is not None or len(layout.sample_dims) < 2:
        return dict.fromkeys(terms, given)
    whole = layout.from_rows(design)
    places = layout.to_rows(np.arange(len(design)))[seen]
    # The covariates of samples without data are ignored.
    known = np.where(layout.from_rows(seen)[..., None], whole, np.nan)
    index = np.array(np.unravel_index(places, layout.sample_shape))
    axes = range(len(index))
    # (sample dimensions, design columns): whether the column changes along the dimension.
    varies = np.array(
        [
            (np.fmax.reduce(known, k) > np.fmin.reduce(known, k)).any(axis=tuple(axes[:-1]))
            for k in axes
        ]
    )

    def along(kept: Array) -> Units:
        flat = np.ravel_multi_index(tuple(index * kept[:, None]), layout.sample_shape)
        name = " and ".join(compress(layout.sample_dims, kept))
        return Units(name, renumbered(flat), True) if len(np.unique(flat)) < len(flat) else given

    found = {}
    for term, columns in terms.items():
        kept = np.asarray(varies[:, columns].any(axis=1))
        found[term] = units = along(kept) if kept.any() else given
        if units.labels is not None:
            level = design[seen][np.unique(units.labels, return_index=True)[1]]
            level = level[:, ~varies[~kept].any(axis=0)]
            level = (level - level.mean(axis=0)) / np.maximum(np.ptp(level, axis=0), 1e-300)
            if np.linalg.matrix_rank(level, tol=1e-8) + 1 >= len(level):
                # The design fits these units exactly, as with a column for each visit. They are
                # then fixed effects, and the other dimensions give the units.
                others = along(~kept)
                are_enough = others.labels is not None and others.labels.max() >= FEW_UNITS - 1
                found[term] = others if are_enough else given
    return found


def renumbered(labels: Array) -> Array:
    """Labels from 0, without gaps."""
    return np.unique(labels, return_inverse=True)[1]


def by_content(labels: Array, squares: Array, design: Array) -> Array:
    """Units numbered by their samples' sums of squares and covariates.

    Random draws then fall on the same units, in whatever order the samples come.
    """
    keys = np.array([np.bincount(labels, column) for column in (*design.T, squares)])
    # Rounded, so that the order of a sum does not break a tie.
    keys = np.round(keys / np.maximum(np.abs(keys).max(axis=1, keepdims=True), 1e-300), 10)
    return np.argsort(np.lexsort(keys))[labels]
