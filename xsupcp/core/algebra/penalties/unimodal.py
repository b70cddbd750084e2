"""The nearest non-negative curve with one peak."""

import numpy as np

from xsupcp.core.results import Array


def one_peak(aim: Array, weights: Array | None = None, peak: int | None = None) -> Array:
    """By weighted least squares: rising to the highest point of `aim`, and falling from there.

    It also tries `peak`, so that it is never worse than a curve whose peak is there.
    """
    from scipy.optimize import isotonic_regression

    clipped, top = np.maximum(aim, 0), int(aim.argmax())
    steps = np.diff(clipped)
    if (steps[:top] >= 0).all() and (steps[top:] <= 0).all():
        return clipped
    weights = np.ones(len(aim)) if weights is None else weights

    def cut_at(place: int) -> Array:
        curve = np.empty(len(aim))
        for part, rises in ((slice(place), True), (slice(place, None), False)):
            if aim[part].size:
                curve[part] = isotonic_regression(
                    aim[part], weights=weights[part], increasing=rises
                ).x
        return np.maximum(curve, 0)

    curves = map(cut_at, {top, top if peak is None else peak})
    return min(curves, key=lambda curve: weights @ (curve - aim) ** 2)
