"""What a cross-validation measures on held-out samples, and how it compares ranks by that."""

from collections.abc import Collection, Mapping, Sequence
from typing import ClassVar

import numpy as np

from xsupcp.core.algebra.whitening import whitening
from xsupcp.core.reads.predict_covariates import calibrate
from xsupcp.core.reads.protocol import Solver, together
from xsupcp.core.reads.scores import log_likelihoods
from xsupcp.core.results import Array, Parameters


class Criterion:
    """The log-likelihood of the data, which is always measured, and by default decides."""

    name = "likelihood"
    width = 2  # the columns that `measure` gives
    shown: ClassVar[Mapping[str, int]] = {"log_likelihood": 0}  # those that a RankSelection gets
    gain = "raises the likelihood of held-out samples"
    trend = "held-out likelihood was still rising"
    # A higher rank must gain more than this, so that a component that does nothing is not chosen.
    least_gain = 0.05

    def measure(self, models: Sequence[Parameters], design: Array, test: Array) -> Solver[Array]:
        """A row for each model, from one read of the samples in the mask `test`.

        It begins with their log-likelihood, and how much of that could be rounding.
        """
        return log_likelihoods(models, design[test])

    def merit(self, totals: Array) -> tuple[float, float]:
        """From a rank's row, summed over folds: higher is better, and the shortfall to forgive."""
        return totals[0], totals[1] + self.least_gain

    def has_peaked(self, best: int, tried: Collection[int]) -> bool:
        """Whether the search may end."""
        return sum(rank > best for rank in tried) >= 2


LIKELIHOOD = Criterion()


class Prediction(Criterion):
    """The error of the covariates, given the data, as a share of their variance."""

    name = "prediction"
    width = 3
    shown: ClassVar[Mapping[str, int]] = {"log_likelihood": 0, "prediction_error": 2}
    gain = "lowers the error of held-out covariates"
    trend = "error of held-out covariates was still falling"
    least_gain = 1e-3  # as a share of the error
    rounding = 1e-12

    def __init__(self, design: Array, terms: Collection[Array], n_held_out: int) -> None:
        """Each of the `terms`, given as its columns, counts alike, whatever its units or coding."""
        whitened = [(columns, whitening(design[:, columns])) for columns in terms]
        varying = [(columns, matrix) for columns, matrix in whitened if matrix.size]
        if not varying:
            raise ValueError(
                "criterion='prediction' needs covariates that vary, to have something to predict. "
                "Pass some, or use criterion='likelihood'."
            )
        self._terms = [
            (columns, matrix / np.sqrt(matrix.shape[1] * len(varying) * n_held_out))
            for columns, matrix in varying
        ]

    def measure(self, models: Sequence[Parameters], design: Array, test: Array) -> Solver[Array]:
        solvers: list[Solver] = [calibrate(parameters, design[~test]) for parameters in models]
        table, *found = yield from together([super().measure(models, design, test), *solvers])
        return np.column_stack([table, [self._error(each - design[test]) for each, _ in found]])

    def merit(self, totals: Array) -> tuple[float, float]:
        return -totals[2], self.least_gain * totals[2] + self.rounding

    def has_peaked(self, best: int, tried: Collection[int]) -> bool:
        # The error is level until the component that matters comes in, so this looks further.
        return max(tried) >= best + max(best, 7)

    def _error(self, misses: Array) -> float:
        return sum(np.sum((misses[:, columns] @ matrix) ** 2) for columns, matrix in self._terms)
