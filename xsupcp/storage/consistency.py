"""Checks that a file is as large as it says, and that the parts of its model fit together.

Format 1 has no checksum of its manifest, and no checksum covers the shapes of the arrays.
"""

from math import prod
from numbers import Integral
from typing import Any

import numpy as np

from xsupcp.labels.layout import Layout
from xsupcp.labels.long_table import rows_of
from xsupcp.record import Record

_ALWAYS_ALLOWED = 16 << 20  # bytes that any file may declare: too few to exhaust memory
_MAX_COMPRESSION = 1024  # our codecs shrink a constant array about 250-fold
# Every format version writes these keys, so a missing one is damage, even if it has a default.
_REQUIRED = {
    "layout": "component_dim other_component_dim covariate_dim sample_chunks",
    "fit": "n_starts n_agreeing score_covariance design_variance empty_rows strengths",
}


def check_size(declared: int, stored: int, what: str) -> None:
    """Refuse to allocate far more memory than the bytes in a file could fill."""
    if declared > _ALWAYS_ALLOWED + _MAX_COMPRESSION * stored:
        raise ValueError(f"it declares {declared:,} bytes of {what}, but holds only {stored:,}")


def require(condition: Any, part: str) -> None:
    if not condition:
        raise ValueError(f"its {part} and the rest of it disagree")


def check_manifest(manifest: dict[str, Any]) -> None:
    for part, keys in _REQUIRED.items():
        require(set(keys.split()) <= set(manifest[part]), part)


def check_layout(layout: Layout, samples: tuple[int, ...], cells: tuple[int, ...]) -> None:
    """Check a layout against the shapes of the arrays, before anything uses its sizes."""
    dims = layout.sample_dims + layout.feature_dims
    tuples = (layout.sample_dims, layout.mode_dims, *layout.mode_dims)
    require(all(isinstance(each, tuple) for each in tuples), "dimensions")
    require(len(dims) == len(layout.sizes) and set(dims) == set(layout.sizes), "dimensions")
    require(all(map(_is_count, layout.sizes.values())), "sizes")
    require((layout.sample_shape, layout.feature_shape) == (samples, cells), "sizes")
    sizes = dict(layout.sizes)
    if (rows := rows_of(layout)) is not None:
        sizes[rows.labels.name] = len(rows.labels)
        for places, size in ((rows.samples, len(rows)), (rows.positions, rows.shape[rows.axis])):
            require(places.dtype.kind == "i" and 0 <= places.min() <= places.max() < size, "rows")
    require(layout.coords.sizes.items() <= sizes.items(), "coordinates")
    require(_are_chunks(layout.sample_chunks, samples), "chunks")
    require(isinstance(layout.attrs, dict) and hash(layout.name) is not None, "attributes")


def check_record(record: Record) -> None:
    layout, fit, rank = record.layout, record.fit, record.fit.parameters.rank
    n_covariates = record.design.shape[1]
    require(isinstance(fit.converged, bool | np.bool_), "convergence")
    require(isinstance(fit.stopped_early, bool | np.bool_), "convergence")
    require(all(map(_is_nonnegative_float, (fit.ridge, fit.ridge_cost))), "ridge")
    require(fit.unexplained is None or _is_nonnegative_float(fit.unexplained), "unexplained share")
    require(all(map(_is_count, (fit.n_starts, fit.n_agreeing, record.n_passes))), "counts")
    require(_are_chunks(record.chunks, (layout.n_samples, *layout.feature_shape)), "chunks")
    shapes = {
        "score_covariance": (rank, rank),
        "design_variance": (n_covariates,),
        "strengths": (len(layout.modes), 2),
        "unevenness": (1 + len(layout.modes),),
        "persistence": (3,),
    }
    for name, shape in shapes.items():
        value = getattr(fit, name)
        require(value is None or (value.shape == shape and value.dtype.kind == "f"), name)
    if (continuous := fit.continuous) is not None:
        require(all(map(_is_count, continuous)) and continuous.mode < len(layout.modes), "visits")
    if (memory := fit.persistence) is not None:
        is_valid = all(map(_is_nonnegative_float, memory)) and memory[-1] > 0
        require(is_valid and continuous is not None, "persistence")
    if (rows := fit.empty_rows) is not None:
        is_list = rows.ndim == 1 and rows.dtype.kind == "i" and (np.diff(rows) > 0).all()
        require(is_list and ((rows >= 0) & (rows < layout.n_samples)).all(), "empty_rows")
    require(isinstance(record.coding.from_coords, bool), "covariates")
    if (coding := record.coding).formula is not None:
        # Bound the widths first: a false one would make `names` build a huge list.
        require(all(factor.width < n_covariates + 10_000 for factor in coding.factors), "formula")
        widths = [[len(coding.factors[i].names(cut)) for i, cut in p] for p in coding.products]
        require(sum(map(prod, widths)) == n_covariates, "formula")


def _is_count(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0


def _is_nonnegative_float(value: Any) -> bool:
    return isinstance(value, float) and 0 <= value < np.inf


def _are_chunks(chunks: Any, shape: tuple[int, ...]) -> bool:
    return chunks is None or (
        isinstance(chunks, tuple)
        and all(isinstance(sizes, tuple) and all(map(_is_count, sizes)) for sizes in chunks)
        and tuple(map(sum, chunks)) == shape
    )
