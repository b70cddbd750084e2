"""Check that a design matrix is not too large, and has full column rank."""

import numpy as np

from xsupcp.alerts import listing
from xsupcp.core.algebra.indicators import Indicators
from xsupcp.core.results import Array
from xsupcp.covariates.coding import Coding
from xsupcp.covariates.limits import MAX_COLUMNS, check_limit, check_memory

# A column is redundant if the others leave less than this share of its norm unexplained.
# It is above the rounding of float32, in which covariates may have been stored.
_COLLINEAR = 1e-6
_CONSTANT = 8 * np.finfo(np.float64).eps  # a relative range this small is only rounding
_BLOCK_ROWS = 2**16  # bounds the copy that each step of the QR makes


def check_sample_count(coding: Coding, n_samples: int, dims: tuple[str, ...], center: bool) -> None:
    """Refuse covariates that would fit the samples exactly and leave no residual."""
    n_columns = coding.n_columns
    if n_samples > n_columns + center:
        return
    ways_out = ["add samples", "check sample_dim"]
    if n_columns:
        ways_out.insert(0, "use fewer covariates, or their leading principal components")
    ways_out[:0] = _advice_on_levels(coding)
    raise ValueError(
        f"Too few samples: {' × '.join(map(repr, dims))} has {n_samples}, and a fit with "
        f"{n_columns} covariate columns and center={center} needs at least "
        f"{n_columns + center + 1}. You can {', '.join(ways_out[:-1])} or {ways_out[-1]}."
    )


def check_size(coding: Coding, n_samples: int, memory: float | None) -> None:
    """Refuse a design with too many columns, or too large for the memory."""
    advice = " or ".join([*_advice_on_levels(coding), "use fewer covariates"])
    check_limit("the number of columns", coding.n_columns, MAX_COLUMNS, f"You can {advice}.")
    check_memory(n_samples, coding.n_columns, f"{advice}, or fit on fewer samples", memory)


def _advice_on_levels(coding: Coding) -> list[str]:
    largest = sorted(coding.categories.items(), key=lambda item: len(item[1]))[-1:]
    return [
        f"drop or merge the {len(levels)} levels of {name!r}"
        for name, levels in largest
        if len(levels) > 2
    ]


def _qr_triangle(design: Array, scale: Array, center: bool) -> Array:
    """R in the QR of the columns scaled to unit norm, by blocks of rows to save memory."""
    blocks = [design[start : start + _BLOCK_ROWS] for start in range(0, len(design), _BLOCK_ROWS)]
    mean = sum((block / scale).sum(axis=0) for block in blocks) / len(design) if center else 0
    triangle = design[:0]
    for block in blocks:
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block / scale - mean]), mode="r"))
    return triangle / np.linalg.norm(triangle, axis=0)


def check_independent(coding: Coding, design: Array, center: bool) -> None:
    """Refuse constant and collinear columns, whatever their units."""
    names = np.array(coding.names, dtype=object)
    low, high = design.min(axis=0), design.max(axis=0)
    size = np.maximum(-low, high)
    scale = np.where(size > 0, size, 1)
    constant = high / scale - low / scale <= _CONSTANT if center else size == 0
    one_level = [name for name, levels in coding.categories.items() if len(levels) == 1]
    unused = [name for name in one_level if not any(f"{name}[" in column for column in names)]
    if useless := [*names[constant], *unused]:
        raise ValueError(
            f"These covariates are constant over the samples: {listing(useless)}. Leave them out"
            + (": center=True already accounts for the mean." if center else ".")
        )
    if len(names) < 2 or Indicators.factor(design, center) is not None:
        return
    triangle = _qr_triangle(design, scale, center)
    redundant = np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)
    if len(redundant):
        first = redundant[0]
        weights = np.abs(np.linalg.solve(triangle[:first, :first], triangle[:first, first]))
        others = names[:first][weights > 100 * _COLLINEAR * weights.max()]
        raise ValueError(
            f"The covariates are collinear: {names[first]!r} is a linear combination of "
            f"{listing(others)}{' and a constant' if center else ''}, so their effects cannot be "
            "told apart. Leave one of them out."
        )
