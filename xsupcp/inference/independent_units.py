"""The independent units of a study: samples, groups, the levels of a dimension, or blocks."""

from dataclasses import dataclass
from functools import cache
from itertools import compress

import numpy as np

from xsupcp.core.algebra.regression import Regression
from xsupcp.core.algebra.tensor import TINY
from xsupcp.core.results import Array
from xsupcp.inference.series import TimeSeries
from xsupcp.labels.layout import Layout
from xsupcp.labels.samples import groups, orders
from xsupcp.record import Record

# Five units have 16 patterns of signs, so no p-value can be below 1/16.
FEW_UNITS = 6


@dataclass(frozen=True, eq=False)
class Units:
    """The units at which a term is tested. Terms with the same units share one of these."""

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
    places = np.unravel_index(layout.to_rows(np.arange(len(design)))[seen], layout.sample_shape)
    # The covariates of samples without data are ignored.
    known = layout.from_rows(np.where(seen[:, None], design, np.nan))
    ranges = (np.fmax.reduce(known, k) - np.fmin.reduce(known, k) for k in range(len(places)))
    # (sample dimensions, design columns): whether the column changes along the dimension.
    varies = np.array([(each > 0).any(axis=tuple(range(each.ndim - 1))) for each in ranges])

    @cache
    def along(*kept: bool) -> Units:
        flat = np.ravel_multi_index(tuple(map(np.multiply, places, kept)), layout.sample_shape)
        name = " and ".join(compress(layout.sample_dims, kept))
        return Units(name, renumbered(flat), True) if len(np.unique(flat)) < len(flat) else given

    def of_term(columns: Array) -> Units:
        kept = np.asarray(varies[:, columns].any(axis=1))
        if not kept.any() or (units := along(*kept)).labels is None:
            return given
        level = design[seen][np.unique(units.labels, return_index=True)[1]]
        level = level[:, ~varies[~kept].any(axis=0)]
        level = (level - level.mean(axis=0)) / np.maximum(np.ptp(level, axis=0), TINY)
        if np.linalg.matrix_rank(level, tol=1e-8) + 1 < len(level):
            return units
        # The design fits these units exactly, as with a column for each visit. They are then fixed
        # effects, and the other dimensions give the units.
        others = along(*~kept)
        return others if others.of_samples(len(places[0])).max() + 1 >= FEW_UNITS else given

    return {term: of_term(columns) for term, columns in terms.items()}


@dataclass(frozen=True)
class Neighbours:
    """The residuals of the samples that have data, and the orders in which they may be related."""

    times: dict[str, Array]  # as from `serial_times`
    orders: dict[str, Array]  # positions along each sample dimension, if there is no time
    basis: Array  # of the whole design, with an intercept
    scores: Array
    others: Array | None  # what the components leave, if it is at hand

    @classmethod
    def of(
        cls,
        record: Record,
        layout: Layout,
        times: dict[str, Array],
        seen: Array,
        design: Array,
        scores: Array,
        others: Array | None = None,
    ) -> "Neighbours":
        """`times` and `design` have all rows of `layout`, and the residuals those in `seen`."""
        basis = Regression.on(design[seen], center=True).orthonormal
        scores = scores - basis @ (basis.T @ scores)
        if others is not None and times:
            cast = basis.astype(others.dtype)
            others = others - cast @ (cast.T @ others)
        places = {} if times or record.serial is False else orders(layout)
        times, places = ({k: v[seen] for k, v in each.items()} for each in (times, places))
        return cls(times, places, basis, scores, others if times else None)

    def by_term(self, units: dict[str, Units]) -> dict[str, Units]:
        """The `independent` units of each term."""
        found = {each: self.independent(each) for each in set(units.values())}
        return {term: found[each] for term, each in units.items()}

    def independent(self, units: Units) -> Units:
        """These units, or blocks of them along the first time in which they are correlated."""
        for name, times in self.times.items():
            series = TimeSeries.of(times, units.labels)
            if series and series.is_correlated(self.scores, self.basis, self.others):
                is_short = series.is_too_short(self.scores, self.basis)
                return Units(f"blocks of {name}", series.blocks(), series=series, is_short=is_short)
        return units


def renumbered(labels: Array) -> Array:
    """Labels from 0, without gaps."""
    return np.unique(labels, return_inverse=True)[1]


def by_content(labels: Array, squares: Array, design: Array) -> Array:
    """Units numbered by their samples' sums of squares and covariates.

    Random draws then fall on the same units, in whatever order the samples come.
    """
    keys = np.array([np.bincount(labels, column) for column in (*design.T, squares)])
    # Rounded, so that the order of a sum does not break a tie.
    keys = np.round(keys / np.maximum(np.abs(keys).max(axis=1, keepdims=True), TINY), 10)
    return np.argsort(np.lexsort(keys))[labels]
