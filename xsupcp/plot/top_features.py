"""Which features to name, on a mode with too many to name them all."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsupcp.core.results import Array
from xsupcp.plot import style
from xsupcp.plot.scales import MOST_NAMED, Scale

_FEWEST_NUMBERED = 100  # up to this length, labels 0, 1, 2, ... are drawn as a curve however rough
_DEFAULT_COUNT = 10  # features named for each component
_MISFIT = 0  # the residuals' key in `Top.sizes`, where components start at 1


@dataclass(frozen=True, eq=False)
class Top:
    """How large each feature is in each component, in the order of a scale."""

    sizes: Mapping[int, Array]
    count: int | None  # for each component, if the caller chose it

    @classmethod
    def of(
        cls,
        scale: Scale,
        loadings: Iterable[xr.DataArray],
        count: int | None = None,
        *,
        most: int = MOST_NAMED,
        any_labels: bool = False,
    ) -> Top | None:
        """None if the scale is to be drawn whole: it is short, or it is continuous."""
        array = next((each for each in loadings if scale.dim in each.dims[:-1]), None)
        if array is None or len(scale.order) <= (count or most):
            return None
        values = np.nan_to_num(array.transpose(scale.dim, ...).values[scale.order])
        is_long = bool(count) or len(values) > _FEWEST_NUMBERED
        if not (any_labels or scale.names or (is_long and _is_numbered(scale, values))):
            return None
        sizes = np.abs(values).max(axis=tuple(range(1, values.ndim - 1)))
        return cls(dict(zip(array[array.dims[-1]].values.tolist(), sizes.T, strict=True)), count)

    def with_misfit(self, residuals: Array) -> Top:
        """Rank first the features that are fitted worst. They run along the first axis."""
        worst = np.abs(np.nan_to_num(residuals)).reshape(len(residuals), -1).max(axis=1)
        return replace(self, sizes={_MISFIT: worst, **self.sizes})

    def pick(self, components: Sequence[int] | None = None, room: int = MOST_NAMED) -> Picks:
        """Each component's largest features: `count` of them, or else as many as have room."""
        components = list(self.sizes) if components is None else components
        count = self.count or int(np.clip(room // len(components), 1, _DEFAULT_COUNT))
        colors: dict[int, str] = {}
        ranked = {c: np.argsort(-self.sizes[c], kind="stable")[:count].tolist() for c in components}
        # A feature that leads in several components goes with the one where it ranks highest.
        owners = {ranked[c][k]: c for k in reversed(range(count)) for c in reversed(components)}
        for c in components:
            color = style.INK if c == _MISFIT else style.component_color(c)
            colors |= {i: color for i in ranked[c] if owners[i] == c}
        rule = f"top {count}" + " per component" * (len(components) > 1)
        if _MISFIT in components:
            rule = f"{count} worst fitted (black)" + f", {rule}" * (len(components) > 1)
        return Picks(list(colors), tuple(colors.values()), rule)


@dataclass(frozen=True, eq=False)
class Picks:
    """Places on a scale, with the colour of the component that each was picked for."""

    places: list[int]
    colors: tuple[str, ...]
    rule: str

    def scale(self, whole: Scale, with_others: bool = False) -> Scale:
        """A scale of the picked features, and if `with_others` a last category for the rest."""
        names, colors = [whole.name(i) for i in self.places], self.colors
        if with_others:
            names.append(f"{len(whole.order) - len(self.places):,} others")
            colors += (style.GREY,)
        title = f"{whole.title} ({len(whole.order):,}): {self.rule}"
        positions, order = np.arange(len(names), dtype=float), whole.order[self.places]
        return Scale(whole.dim, title, "", positions, order, tuple(names), colors)


def check_top_applies(
    count: int | None, scales: Iterable[Scale], tops: Iterable[Top | None]
) -> None:
    """Refuse a ``top`` that applies to no mode. One of a mode's length or more shows it whole."""
    if count is None or any(tops):
        return
    if not any(s.names or (len(s.order) <= count and _is_consecutive(s)) for s in scales):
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
