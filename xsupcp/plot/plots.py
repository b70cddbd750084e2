"""What ``model.plot`` offers, and the checks of its arguments."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Protocol, get_args

import numpy as np
import xarray as xr

from xsupcp.plot.loadings import MOST_OVERLAID, by_component, overlaid
from xsupcp.plot.maps import Maps
from xsupcp.plot.pictures import Picture, merged, picture_axes, product
from xsupcp.plot.profiles import Profiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Kind = Literal["auto", "profile", "image", "contour"]


class Fitted(Protocol):
    """What the plots read from a model."""

    @property
    def rank(self) -> int: ...

    @property
    def loadings(self) -> Mapping[Any, xr.DataArray]: ...


@dataclass(frozen=True, repr=False)
class Plots:
    """Plots of a fitted model. Each returns its matplotlib figure, for you to show or save."""

    _model: Fitted

    def __repr__(self) -> str:
        return "<plots of a model: call one, such as model.plot.loadings()>"

    def loadings(
        self,
        modes: str | Sequence[str | tuple[str, ...]] | None = None,
        *,
        components: int | Iterable[int] | None = None,
        kind: Kind = "auto",
        yincrease: bool | None = None,
    ) -> Figure:
        """Draw the loadings: curves over numbers and times, bars over categories, or maps.

        Parameters
        ----------
        modes : str, tuple or sequence of those, optional
            Keys of ``loadings``; all by default. Of two that make a map, the first is vertical.
        components : int or iterable of int, optional
            Their labels, from 1; all by default. Each keeps its colour in every plot.
        kind : {"auto", "profile", "image", "contour"}
            "profile" draws curves and bars: up to six components share a panel for each mode, and
            more get panels of their own. "image" and "contour" draw each component's product of
            two modes' loadings, over its peak, with the loadings below. "auto" is "image" if two
            modes span a picture, and otherwise "profile". A picture's modes are named like y and
            x, row and column or lat and lon, or have ``units="pixel"``; y is always vertical.
            A merged mode is always a map, with up to six evenly spaced slices if it has further
            dimensions. Images are in colour if a dimension of length 3 is labelled red, green and
            blue, or is named band, channel, colour or rgb. Grey is then zero, if signs differ.
        yincrease : bool, optional
            Whether a map's vertical axis rises upward. By default pixel rows and categories run
            down from the top, and any other axis runs up.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> model.plot.loadings().savefig("loadings.png")
        >>> model.plot.loadings(["emission", "excitation"], components=[1, 3], kind="contour")
        """
        if kind not in get_args(Kind):
            raise ValueError(f"kind must be one of {get_args(Kind)}, not {kind!r}.")
        if yincrease is not None and not isinstance(yincrease, bool | np.bool_):
            raise TypeError(f"yincrease must be True, False or None, not {yincrease!r}.")
        labels = _choose_components(components, self._model.rank)
        loadings = self._model.loadings
        if isinstance(modes, tuple) and modes in list(loadings):
            modes = [modes]
        arrays = [loadings[mode] for mode in _choose("modes", modes, list(loadings))]
        chosen = [Profiles.of(array) for array in arrays if array.ndim == 2]
        wide = [array for array in arrays if array.ndim > 2]
        if pictures := _pictures(wide, chosen, labels, kind):
            return by_component(chosen, labels, Maps(pictures, kind == "contour", yincrease))
        if yincrease is not None:
            raise ValueError("yincrease applies to maps. Leave it out, or pass kind='image'.")
        if len(labels) <= MOST_OVERLAID:
            return overlaid(chosen, labels)
        return by_component(chosen, labels, None)


def _choose_components(components: int | Iterable[int] | None, rank: int) -> list[int]:
    if rank == 0:
        raise ValueError(
            "This model has rank 0, so it has no components to plot. Fit it with rank=1 or more."
        )
    return _choose("components", components, range(1, rank + 1))


def _choose(argument: str, wanted: Any, known: Sequence[Any]) -> list[Any]:
    """One label, several or (for None) all, checked against those that the model has."""
    if wanted is None:
        return list(known)
    if isinstance(wanted, np.ndarray | xr.DataArray):
        wanted = np.asarray(wanted).tolist()
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    labels = list(wanted) if several else [wanted]
    options = f"1 to {len(known)}" if isinstance(known, range) else ", ".join(map(repr, known))
    if not labels:
        raise ValueError(f"{argument} is empty. Choose from {options}.")
    for label in labels:
        if isinstance(label, bool | np.bool_) or label not in known:
            raise ValueError(f"{argument} has {label!r}, which is unknown. Choose from {options}.")
        if labels.count(label) > 1:
            raise ValueError(f"{argument} has {label!r} more than once. Give each once.")
    return [known[known.index(label)] for label in labels]


def _pictures(
    wide: Sequence[xr.DataArray], modes: Sequence[Profiles], components: Sequence[int], kind: Kind
) -> list[Picture]:
    """The maps to draw: those of the merged modes in `wide`, and one of two plain modes."""
    if kind == "profile":
        if wide:
            raise ValueError(
                f"kind='profile' cannot draw the merged mode {wide[0].dims[:-1]}. Leave it out of "
                "modes, or pass kind='image'."
            )
        return []
    color = kind != "contour"
    pictures = [picture for array in wide for picture in merged(array, components, color)]
    by_scale = {mode.scale: mode for mode in modes}
    if axes := picture_axes(list(by_scale)):
        pictures.append(product(by_scale[axes[0]], by_scale[axes[1]], components))
    elif kind != "auto" and not wide:
        if len(modes) != 2:
            raise ValueError(
                f"kind={kind!r} needs two modes, not {[mode.scale.dim for mode in modes]}. "
                "Pass modes=[vertical, horizontal], or kind='profile'."
            )
        pictures.append(product(modes[0], modes[1], components))
    return [picture.colored(modes) for picture in pictures] if color else pictures
