"""What a cross-validation measures on held-out samples, and how it compares ranks by that."""

from collections.abc import Collection, Mapping, Sequence
from typing import ClassVar

import numpy as np

from xsupcp.core.algebra.regression import decorrelation
from xsupcp.core.problem import Problem
from xsupcp.core.reads.predict_covariates import estimate_covariates
from xsupcp.core.reads.protocol import Solver, among, together
from xsupcp.core.reads.scores import log_likelihoods
from xsupcp.core.reads.training import read_training
from xsupcp.core.results import Array, Parameters
from xsupcp.covariates.coding import Coding
from xsupcp.covariates.levels import categories
from xsupcp.inference.classes import probabilities


class Criterion:
    """The log-likelihood of the data, which is always measured, and by default decides."""

    name = "likelihood"
    width = 2  # the columns that `measure` gives
    shown: ClassVar[Mapping[str, int]] = {"log_likelihood": 0}  # those that a RankSelection gets
    gain = "raises the likelihood of held-out samples"
    trend = "held-out likelihood was still rising"
    # A higher rank must gain more than this, so that a component that does nothing is not chosen.
    least_gain = 0.05

    def measure(self, models: Sequence[Parameters], problem: Problem, test: Array) -> Solver[Array]:
        """A row for each model, measured on the held-out samples in the mask `test`.

        A row begins with their log-likelihood, and how much of that could be rounding.
        """
        return among(log_likelihoods(models, problem.design[test]), test)

    def merit(self, totals: Array) -> tuple[float, float]:
        """A rank's merit, to be maximised, and how far below the best it still counts as a tie."""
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

    def __init__(self, coding: Coding, design: Array, n_held_out: int) -> None:
        """Each category and each other term counts alike, whatever its units or coding."""
        found = categories(coding, design)
        self._categories = {name: each for name, each in found.items() if np.ptp(each.codes)}
        self._terms = [
            (columns, matrix / np.sqrt(matrix.shape[1]))
            for columns in coding.term_columns.values()
            if not any(each.determines(design[:, columns]) for each in found.values())
            and (matrix := decorrelation(design[:, columns])).size
        ]
        self._count = n_held_out * (len(self._categories) + len(self._terms))
        if not self._count:
            raise ValueError(
                "criterion='prediction' needs covariates that vary, to have something to predict. "
                "Pass some, or use criterion='likelihood'."
            )

    def measure(self, models: Sequence[Parameters], problem: Problem, test: Array) -> Solver[Array]:
        solvers: list[Solver] = [super().measure(models, problem, test)]
        for errors in (self._of_categories, self._of_numbers):
            solvers.append(together([errors(each, problem, test) for each in models]))
        table, *parts = yield from together(solvers)
        return np.column_stack([table, np.sum(parts, axis=0) / self._count])

    def merit(self, totals: Array) -> tuple[float, float]:
        return -totals[2], self.least_gain * totals[2] + self.rounding

    def has_peaked(self, best: int, tried: Collection[int]) -> bool:
        # The error is level until the component that matters comes in, so this looks further.
        return max(tried) >= best + max(best, 7)

    def _of_numbers(self, model: Parameters, problem: Problem, test: Array) -> Solver[float]:
        """The squared error of `predict_covariates`."""
        if not self._terms:
            return 0.0
        estimates, _ = yield from among(estimate_covariates(model, problem.design[~test]), test)
        misses = estimates - problem.design[test]
        return sum(np.sum((misses[:, columns] @ matrix) ** 2) for columns, matrix in self._terms)

    def _of_categories(self, model: Parameters, problem: Problem, test: Array) -> Solver[float]:
        """The squared error of `predict_proba`, which is Brier's score."""
        if not self._categories:
            return 0.0
        reading = read_training(model, problem.design[~test], problem.groups is not None)
        training, has_data = yield from among(reading, ~test)
        rows = np.flatnonzero(~test)[has_data]
        found = {name: each.at(rows) for name, each in self._categories.items()}
        units = None if problem.groups is None else problem.groups[rows]
        solvers = [probabilities(training, found, name, units) for name in found]
        tables, total = (yield from among(together(solvers), test)), 0.0
        for (levels, codes), table in zip(self._categories.values(), tables, strict=True):
            misses = table - (codes[test, None] == np.arange(len(levels)))
            total += np.sum(misses**2) / (1 - np.sum((np.bincount(codes) / len(codes)) ** 2))
        return total
