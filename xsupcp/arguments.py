"""Checks of the plain arguments that several calls take."""

from numbers import Integral
from typing import Any

import numpy as np


def check_count(
    name: str, value: Any, least: int, otherwise: str = "", most: float = np.inf
) -> int:
    """`value` as an int, if it is a whole number from `least`."""
    message = f"{name} must be an integer from {least}{otherwise}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise (ValueError if isinstance(value, str | float) else TypeError)(message)
    if int(value) < least:
        raise ValueError(message)
    if int(value) > most:
        raise ValueError(f"{name} can be at most {most:,}, not {int(value):,}.")
    return int(value)


def generator(random_state: int | np.random.Generator | None) -> np.random.Generator:
    """The caller's `random_state`, checked."""
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "random_state must be an integer from 0, a numpy Generator or None, "
            f"not {random_state!r}."
        ) from None


def check_progress(progress: Any) -> None:
    if not (isinstance(progress, bool) or (isinstance(progress, str) and progress == "auto")):
        raise ValueError(f"progress must be True, False or 'auto', not {progress!r}.")
