"""Check that a design matrix determines its coefficients."""

import numpy as np

from xsupcp.core.results import Array
from xsupcp.labels.checks import listing
from xsupcp.labels.coding import Coding

# A column is redundant if the others leave less than this share of its length unexplained.
# It is wide enough for the rounding of float32.
_COLLINEAR = 1e-6
_CONSTANT = 8 * np.finfo(np.float64).eps


def check_sample_count(coding: Coding, n_samples: int, dim: str, center: bool) -> None:
    """Refuse covariates that would fit the samples exactly and leave no residual."""
    n_columns = len(coding.names)
    if n_samples > n_columns + center:
        return
    ways_out = ["add samples", "check sample_dim"]
    if n_columns:
        ways_out.insert(0, "use fewer covariates")
    widest = max(coding.terms, key=lambda term: len(term.names), default=None)
    if widest is not None and len(widest.names) > 1:
        ways_out.insert(0, f"drop or merge levels of {widest.name!r} ({len(widest.names)} columns)")
    raise ValueError(
        f"Too few samples: {dim!r} has {n_samples}, and a fit with {n_columns} covariate columns "
        f"and center={center} needs at least {n_columns + center + 1}. "
        f"You can {', '.join(ways_out[:-1])} or {ways_out[-1]}."
    )


def check_independent(coding: Coding, design: Array, center: bool) -> None:
    """Refuse constant and collinear columns, whatever their units."""
    names = np.array(coding.names, dtype=object)
    size = np.abs(design).max(axis=0)
    scaled = design / np.where(size > 0, size, 1)
    constant = np.ptp(scaled, axis=0) <= _CONSTANT if center else size == 0
    if useless := [*names[constant], *(term.name for term in coding.terms if not term.names)]:
        raise ValueError(
            f"These covariates are constant over the samples: {listing(useless)}. Leave them out"
            + (": center=True already accounts for the mean." if center else ".")
        )
    if len(names) < 2:
        return
    if center:
        scaled -= scaled.mean(axis=0)
    triangle = np.asarray(np.linalg.qr(scaled / np.linalg.norm(scaled, axis=0), mode="r"))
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
