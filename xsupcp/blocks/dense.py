"""A block of any type as a NumPy array. Dask never checks a block against what is declared."""

from typing import Any

import numpy as np

from xsupcp.core.results import Array


def is_sparse(block: Any) -> bool:
    """Whether it is an array of SciPy's or of the `sparse` package."""
    return hasattr(block, "todense")


def dense(block: Any) -> tuple[Array, Any]:
    """The block's values in their own dtype, and a mask of the hidden ones, or False."""
    values = np.asarray(block.todense() if is_sparse(block) else block)
    if values.dtype.kind not in "biuf":
        raise TypeError(
            f"da must hold real numbers, but one of its chunks has dtype {values.dtype}, whatever "
            "the array declares. Correct the step that makes the chunks."
        )
    return values, block.mask if np.ma.isMA(block) else False


def with_nan(dtype: np.dtype) -> np.dtype:
    """The smallest dtype that holds these values and NaN."""
    return dtype if dtype.kind == "f" else np.result_type(dtype, np.float32)


def blanked(values: Array, missing: Any) -> Array:
    """With NaN where `missing`. There is no copy if nothing is."""
    if not np.any(missing):
        return values
    return np.where(missing, np.nan, values.astype(with_nan(values.dtype), copy=False))
