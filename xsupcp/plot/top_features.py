"""Which features to name, on a mode with too many to name them all."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.plot import style
from xsupcp.plot.scales import MOST_NAMED, Scale

_FEWEST_NUMBERED = 100  # up to this length, labels 0, 1, 2, ... are drawn as a curve however rough
_DEFAULT_COUNT = 10  # features named for each component
_MISFIT = 0  # the residuals' key in `Features.sizes`, where components start at 1


@dataclass(frozen=True, eq=False)
class Features:
    """The positions along a mode. A long mode of categories is cut to its top ones."""

    scale: Scale
    is_cut: bool = False
    sizes: Mapping[int, Array] = field(default_factory=dict)  # by component, in the scale's order
    count: int | None = None  # to name for each component, if the caller chose it

    @classmethod
    def of(
        cls,
        scale: Scale,
        loadings: Iterable[xr.DataArray],
        count: int | None = None,
        *,
        most: int = MOST_NAMED,
        any_labels: bool = False,
    ) -> Features:
        """A scale stays whole if it has at most `count` (or `most`) positions, or is continuous."""
        array = next((each for each in loadings if scale.dim in each.dims[:-1]), None)
        if array is None or len(scale.order) <= (count or most):
            return cls(scale)
        values = np.nan_to_num(array.transpose(scale.dim, ...).values[scale.order])
        is_long = bool(count) or len(values) > _FEWEST_NUMBERED
        if not (any_labels or scale.names or (is_long and _is_numbered(scale, values))):
            return cls(scale)
        sizes = np.abs(values).max(axis=tuple(range(1, values.ndim - 1)))
        components = array[array.dims[-1]].values.tolist()
        return cls(scale, True, dict(zip(components, sizes.T, strict=True)), count)

    def with_misfit(self, residuals: Array) -> Features:
        """Rank first the features that are fitted worst. They run along the first axis."""
        if not self.is_cut:
            return self
        worst = np.abs(np.nan_to_num(residuals)).reshape(len(residuals), -1).max(axis=1)
        return replace(self, sizes={_MISFIT: worst, **self.sizes})

    def shown(
        self,
        components: Sequence[int] | None = None,
        room: int = MOST_NAMED,
        with_others: bool = True,
    ) -> Scale:
        """The scale to draw: the whole, or each component's largest features in its colour.

        Those are `count` for each, or else as many as share `room`. A last category can stand for
        the others.
        """
        whole = self.scale
        if not self.is_cut:
            return whole
        components = list(self.sizes) if components is None else components
        count = self.count or int(np.clip(room // len(components), 1, _DEFAULT_COUNT))
        ranked = {c: np.argsort(-self.sizes[c], kind="stable")[:count].tolist() for c in components}
        # A feature that leads in several components goes with the one where it ranks highest.
        owners = {ranked[c][k]: c for k in reversed(range(count)) for c in reversed(components)}
        picked = [i for c in components for i in ranked[c] if owners[i] == c]
        names = tuple(map(whole.name, picked))
        colors = tuple(
            style.INK if owners[i] == _MISFIT else style.component_color(owners[i]) for i in picked
        )
        if with_others:
            names += (f"{len(whole.order) - len(picked):,} others",)
            colors += (style.GREY,)
        rule = f"top {count}" + " per component" * (len(components) > 1)
        if _MISFIT in components:
            rule = f"{count} worst fitted (black)" + f", {rule}" * (len(components) > 1)
        title = f"{whole.title} ({len(whole.order):,}): {rule}"
        positions, order = np.arange(len(names), dtype=float), whole.order[picked]
        return Scale(whole.dim, title, "", positions, order, names, tuple(picked), colors)


def check_top_applies(count: int | None, shown: Iterable[Scale]) -> None:
    """Refuse a ``top`` that applies to no mode. One of a mode's length or more shows it whole."""
    if count and not any(s.names or (len(s.order) <= count and _is_consecutive(s)) for s in shown):
        raise ValueError(
            "top applies to modes of categories, and this plot has none. Leave it out, give the "
            "mode text labels, or draw it alone with plot.loadings(mode, top=...)."
        )


def _is_consecutive(scale: Scale) -> bool:
    if scale.units or scale.is_dates:
        return False
    return bool(scale.positions[0] in (0, 1) and (np.diff(scale.positions) == 1).all())


def _is_numbered(scale: Scale, loadings: Array) -> bool:
    """Whether labels 0, 1, 2, ... are only item numbers, since the loadings make no curve."""
    if loadings.ndim > 2 or not loadings.size or not _is_consecutive(scale):
        return False
    # The mean squared step passes the variance when neighbours correlate at less than a half.
    steps = np.mean(np.diff(loadings, axis=0) ** 2, axis=0)
    return bool((steps > loadings.var(axis=0)).all())
