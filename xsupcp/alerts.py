"""The warnings that xsupcp gives, and how any message lists values."""

import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

_N_LISTED = 6  # keeps a list in a message to about a line


class ConvergenceWarning(UserWarning):
    """A fit stopped before it met its tolerance."""


class RankWarning(UserWarning):
    """Rank selection found no component, none that replicates, or no end to them."""


class DegeneracyWarning(UserWarning):
    """Some components mean nothing one by one: they nearly cancel, or all their scores are zero."""


class InferenceWarning(UserWarning):
    """Some standard errors or p-values are withheld as NaN, or rest on a doubtful assumption."""


class ChunkingWarning(UserWarning):
    """The data's chunks make a fit slower than it need be."""


class InputWarning(UserWarning):
    """The input was taken as given, but may not be what was meant."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line of the caller's program, however deep in the package this is."""
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[Any]) -> str:
    """The first few items, as a caller would type them."""
    values = list(items)
    shown = ", ".join(
        repr(value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value)
        for value in values[:_N_LISTED]
    )
    if len(values) > _N_LISTED:
        return f"{shown} and {len(values) - _N_LISTED} more"
    return shown or "none"
