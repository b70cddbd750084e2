"""Checks of the modes, components and other options that a plot is asked for."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsupcp.arguments import check_count

Components = int | Iterable[int] | None
Modes = str | Sequence[str | tuple[str, ...]] | None


def choose_modes(modes: Modes, loadings: Mapping[Any, xr.DataArray]) -> list[Any]:
    known = list(loadings)
    return choose("modes", [modes] if isinstance(modes, tuple) and modes in known else modes, known)


def choose_components(components: Components, rank: int) -> list[int]:
    if rank == 0:
        raise ValueError(
            "This model has rank 0, so it has no components to plot. Fit it with rank=1 or more."
        )
    return choose("components", components, range(1, rank + 1))


def choose(argument: str, wanted: Any, known: Sequence[Any]) -> list[Any]:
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


def check_switch(argument: str, value: object) -> None:
    if value is not None and not isinstance(value, bool | np.bool_):
        raise TypeError(f"{argument} must be True, False or None, not {value!r}.")


def check_top(top: int | None) -> int | None:
    return None if top is None else check_count("top", top, 1, ", or None")
