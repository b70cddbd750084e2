"""What a checkpoint of format 1 may hold. It has no checksum, so only its form can be checked."""

import re
from math import prod
from typing import Any

import numpy as np

from xsupcp.core.results import Arrays

# An array's kinds of dtype, and its shape. None stands for any length.
Form = tuple[str, tuple[int | None, ...]]

_OPTIONAL = {"summary": {"directions", "strengths"}}
_HELD_OUT = re.compile(r"(?:un)?centred ranks((?: [0-9]+)+)")
# These have placeholders, or can be likelihoods of zero.
_MAY_BE_NAN, _MAY_BE_INFINITE = {"ratio"}, {"history", "log_likelihood", "held_out"}


def check_states(entries: dict[str, Arrays], call: dict[str, Any], n_covariates: int) -> None:
    """Raise ValueError unless the solvers of that call could have left these states."""
    for entry, state in entries.items():
        forms = _forms(entry, state, call, n_covariates)
        if odd := sorted((set(forms) ^ set(state)) - (_OPTIONAL.get(entry, set()) - set(state))):
            raise ValueError(f"{entry}/{odd[0]} is missing or out of place")
        for name, values in state.items():
            kinds, shape = forms[name]
            fits = values.dtype.kind in kinds and values.ndim == len(shape)
            if not fits or any(
                a not in (None, b) for a, b in zip(shape, values.shape, strict=True)
            ):
                raise ValueError(f"{entry}/{name} has the wrong shape or dtype")
            if not _is_possible(entry, name, values):
                raise ValueError(f"{entry}/{name} has impossible values")


def _is_possible(entry: str, name: str, values: Any) -> bool:
    if name in _MAY_BE_NAN and entry != "missing" and np.isnan(values).all():
        return True
    if name == "history" and entry in ("summary", "subspace") and not values.size:
        return False
    if name.endswith("loadings") and not values.any(axis=-1).all():
        return False
    if values.dtype.kind == "i" or name in ("noise_variance", "strengths"):
        return bool((values >= 0).all() and np.isfinite(values).all())
    return bool((~np.isnan(values) if name in _MAY_BE_INFINITE else np.isfinite(values)).all())


def _forms(entry: str, state: Arrays, call: dict[str, Any], n_covariates: int) -> dict[str, Form]:
    if ranks := _HELD_OUT.fullmatch(entry):
        if "folds_digest" not in call:
            raise ValueError("it does not say which folds it had")
        return {"held_out": ("f", (None, len(ranks[1].split()), 2))}
    modes, rank = call["shape"][1:], call["rank"]
    directions: Form = ("f", (None, prod(modes)))
    if entry == "summary" and set(state) == {"directions"}:
        return {"directions": directions}
    if not isinstance(rank, int):  # It was chosen, and only the state knows it.
        shape = np.shape(state.get("loadings", ()))
        rank = shape[-2] if len(shape) > 1 else 0
    loadings, square, by_covariate = (rank, sum(modes)), (rank, rank), (n_covariates, rank)
    count: Form = ("i", ())
    forms: dict[str, Form] = {"history": ("f", (None,))}

    def floats(**shapes: tuple[int | None, ...]) -> dict[str, Form]:
        return {name: ("f", shape) for name, shape in shapes.items()}

    if entry == "summary":
        forms |= floats(loadings=(1, *loadings), ratio=(1, *square), strengths=(len(modes), 2))
        forms |= floats(log_likelihood=(1,), noise_variance=(1,), weakest=())
        return (
            forms
            | dict.fromkeys(("n_starts", "n_agreeing", "n_reads"), count)
            | {"directions": directions}
        )
    if entry == "subspace":
        forms |= floats(loadings=(1, *loadings), ratio=(1, *square))
        forms |= floats(**{f"basis{mode}": (None, size) for mode, size in enumerate(modes)})
        return forms | {"counts": ("i", (2,))}
    if entry == "em":
        forms |= floats(loadings=loadings, explained=by_covariate, covariance=square)
        return forms | floats(noise_variance=()) | {"counts": ("i", (2,))}
    if entry == "missing":
        point = floats(loadings=loadings, mean=(prod(modes),), explained=by_covariate, ratio=square)
        step = prod(loadings) + prod(modes) + prod(by_covariate)
        forms |= point | {f"plain_{name}": form for name, form in point.items()}
        forms |= floats(
            strengths=(len(modes), 2) if np.size(state.get("strengths", ())) else (0,),
            steps=(None, 2, step) if np.size(state.get("steps", ())) else (0, 2, None),
        )
        forms |= {"directions": directions, "is_clear": ("b", ())}
        return forms | {"n_starts": count, "n_agreeing": count}
    raise ValueError(f"it has the unknown entry {entry!r}")
