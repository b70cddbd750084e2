"""The independent units of a study: samples, groups of them, or the levels of a dimension."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from xsupcp.core.results import Array
from xsupcp.labels.layout import Layout
from xsupcp.labels.samples import groups

# With fewer units than this, not even the strongest effect is sure to reach a p-value of 0.05.
FEW_UNITS = 6


class Units(NamedTuple):
    """The units at which a term is tested."""

    name: str  # empty if they are the samples
    labels: Array | None = None  # of each sample, from 0
    is_inferred: bool = False  # from the dimensions, and not from `groups`

    @property
    def advice(self) -> str:
        """What to say if they are too few."""
        if not self.is_inferred or self.labels is None or self.labels.max() + 1 >= FEW_UNITS:
            return ""
        return (
            f"varies only along {self.name}, so its {self.labels.max() + 1} values count as the "
            "independent units, which leaves the test little power. If they are fixed occasions "
            "on which each subject is measured, fit with groups= naming the subjects."
        )


def given_units(layout: Layout, name: str | None, seen: Array) -> Units:
    """The groups that a fit was told of, among the rows in the mask `seen`."""
    if name is None:
        return Units("")
    return Units(name, renumbered(groups(layout, name, "groups")[seen]))


def units_by_term(
    layout: Layout, terms: dict[str, Array], design: Array, seen: Array, given: Units
) -> dict[str, Units]:
    """Without groups, a term that is constant along a sample dimension has the others as units."""
    if given.labels is not None or len(layout.sample_dims) < 2:
        return dict.fromkeys(terms, given)
    whole = layout.from_rows(design)
    places = layout.to_rows(np.arange(len(design)))[seen]
    # Samples that were left out have no covariates to speak of.
    known = np.where(layout.from_rows(seen)[..., None], whole, np.nan)
    index = np.array(np.unravel_index(places, layout.sample_shape))
    axes = range(len(index))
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
                # A column for each visit, say. Its differences are then the effect, and not noise.
                others = along(~kept)
                is_more = others.labels is not None and others.labels.max() >= FEW_UNITS - 1
                found[term] = others if is_more else given
    return found


def renumbered(labels: Array) -> Array:
    """Labels from 0, without gaps."""
    return np.unique(labels, return_inverse=True)[1]
