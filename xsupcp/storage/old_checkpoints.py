"""Checkpoints of formats 1 to 3, in which each method had a state of its own."""

import re
from typing import Any

import numpy as np

from xsupcp.core.results import Array, Arrays

_METHODS = ("summary", "subspace", "missing", "em")
_HELD_OUT = re.compile(r"(?:un)?centred ranks((?: [0-9]+)+)")
# These still mean what they did, from format 2.
_KEPT = ("mean", "noise", "directions", "strong", "seeds", "has_looked", "is_clear")


def migrated(entries: dict[str, Arrays], version: int, call: dict[str, Any]) -> dict[str, Arrays]:
    """The entries as they would be written now. Raises an error for any that are malformed."""
    found = {}
    for entry, saved in entries.items():
        if entry not in _METHODS:
            found[entry] = _checked_table(entry, saved, call) if version == 1 else saved
        elif set(saved) != {"directions"}:  # That is from before the search, which begins anew.
            found[entry] = _start(saved, call) | ({} if version == 1 else _rest(entry, saved))
    if version == 1 and call.get("rank") == "auto":
        # It meant the likelihood's choice, and must resume to the same model.
        found["rule"] = {"likelihood": np.array(True)}
    return found


def _start(saved: Arrays, call: dict[str, Any]) -> Arrays:
    """The loadings, and what decides their maximum. Format 1 has no checksum, so all is checked."""
    modes = call["shape"][1:]
    rank = call["rank"] if isinstance(call["rank"], int) else saved["loadings"].shape[-2]
    loadings = _checked("loadings", saved["loadings"], (rank, sum(modes)))
    if not loadings.any(axis=1).all():
        raise ValueError("a component's loadings are all zero")
    counts = saved["counts"] if "counts" in saved else [saved["n_starts"], saved["n_agreeing"]]
    n_starts, n_agreeing = _checked("counts", np.array(counts), (2,)).astype(int)
    start = {
        "loadings": loadings,
        "n_starts": np.array(n_starts),
        "n_agreeing": np.array(n_agreeing),
    }
    if np.size(saved.get("strengths", ())):
        start["strengths"] = _checked("strengths", saved["strengths"], (len(modes), 2))
    return start


def _rest(entry: str, saved: Arrays) -> Arrays:
    """What spares a few reads, or keeps the search for faint components on its course."""
    rest = {name: saved[name] for name in saved if name in _KEPT or name.startswith("basis")}
    if entry == "missing":
        rest |= {"explained": saved["explained"], "ratio": saved["ratio"]}
    elif entry != "em":
        rest["ratio"] = saved["ratio"][0]
    return rest


def _checked(name: str, values: Array, shape: tuple[int, ...]) -> Array:
    if values.dtype.kind not in "if" or values.shape not in (shape, (1, *shape)):
        raise ValueError(f"its {name} have the wrong shape or dtype")
    if not np.isfinite(values).all():
        raise ValueError(f"its {name} have impossible values")
    return values.reshape(shape)


def _checked_table(entry: str, saved: Arrays, call: dict[str, Any]) -> Arrays:
    """The held-out likelihoods of the folds that were done."""
    if not (ranks := _HELD_OUT.fullmatch(entry)):
        raise ValueError(f"it has the unknown entry {entry!r}")
    if "folds_digest" not in call:
        raise ValueError("it does not say which folds it had")
    table = saved["held_out"]
    if table.dtype.kind != "f" or table.shape[1:] != (len(ranks[1].split()), 2):
        raise ValueError(f"{entry} has the wrong shape or dtype")
    if np.isnan(table).any():
        raise ValueError(f"{entry} has impossible values")
    return {"held_out": table}
