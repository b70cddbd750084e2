"""Blocks as the independent units, where neighbouring samples turn out to be correlated."""

from dataclasses import dataclass

from xsupcp.core.algebra.regression import Regression
from xsupcp.core.algebra.score_residuals import residuals_of
from xsupcp.core.results import Array
from xsupcp.inference.independent_units import Units
from xsupcp.inference.series import TimeSeries
from xsupcp.labels.layout import Layout
from xsupcp.labels.serial import orders, serial_times
from xsupcp.record import Record

# Samples without a time get a warning if their lag-one correlation passes this many standard
# errors, which chance does once in 3,000 scores.
STANDS_OUT_IN_ORDER = 3.4
# The correlation must also pass this. A smaller one raises a variance by less than a third.
LEAST_IN_ORDER = 0.14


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
        given = {} if times or record.serial is False else orders(layout)
        times, given = ({k: v[seen] for k, v in each.items()} for each in (times, given))
        return cls(times, given, basis, scores, others if times else None)

    @classmethod
    def in_training(cls, record: Record) -> "Neighbours":
        """For the model's own samples, from its stored residuals, with no read of the data."""
        layout, fit = record.layout, record.fit
        if (scores := residuals_of(fit, record.design)) is None:
            scores = fit.observed(fit.scores)
        times = serial_times(layout, record.serial)
        return cls.of(record, layout, times, record.has_data, record.design, scores)

    def by_term(self, units: dict[str, Units]) -> dict[str, Units]:
        """The `independent` units of each term."""
        distinct = {each.name: each for each in units.values()}
        found = {name: self.independent(each) for name, each in distinct.items()}
        return {term: found[each.name] for term, each in units.items()}

    def independent(self, units: Units) -> Units:
        """These units, or blocks of them along the first time in which they are correlated."""
        for name, times in self.times.items():
            series = TimeSeries.of(times, units.labels)
            if series and series.is_correlated(self.scores, self.basis, self.others):
                is_short = series.is_too_short(self.scores, self.basis)
                return Units(f"blocks of {name}", series.blocks(), series=series, is_short=is_short)
        return units

    def order_warnings(self, units: Units) -> list[str]:
        """A warning, if samples that have no time are correlated in the order that they came in."""
        for dim, places in self.orders.items():
            if (series := TimeSeries.of(places, units.labels)) is None:
                continue
            found = series.correlation(self.scores, self.basis)
            if found.largest_z > STANDS_OUT_IN_ORDER and found.values.max() > LEAST_IN_ORDER:
                return [
                    f"Neighbouring samples along {dim!r} have correlated residuals (up to "
                    f"{min(found.values.max(), 1):.2f}), but were taken as independent, so "
                    "p-values may be too small and intervals too narrow. If that is drift, fit "
                    f"with serial={dim!r}, or name a coordinate of time. If they are repeats, pass "
                    "groups. If they were only sorted, pass serial=False."
                ]
        return []
