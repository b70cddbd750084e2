"""Blocks as the independent units, where neighbouring samples turn out to be correlated."""

from dataclasses import dataclass

from xsupcp.core.algebra.regression import Regression
from xsupcp.core.results import Array
from xsupcp.inference.independent_units import Units
from xsupcp.inference.series import TimeSeries
from xsupcp.labels.layout import Layout
from xsupcp.labels.serial import orders
from xsupcp.record import Record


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
