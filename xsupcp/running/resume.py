"""Tying a checkpoint to a call: the facts that they must share, and the state that it keeps.

With several sample dimensions the order of the rows depends on the chunks. Nothing that is written
does. To "claim" a fact is to record it in a new file, or to refuse a file that has another.
"""

import hashlib
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from xsupcp.core.fitting.intercept import with_intercept
from xsupcp.core.problem import Problem
from xsupcp.core.reads.checksum import Checksum
from xsupcp.core.reads.protocol import Request, Solver, Sums, relayed
from xsupcp.core.results import Array, Arrays
from xsupcp.labels.layout import Layout
from xsupcp.storage.checkpoint import Checkpoint

T = TypeVar("T")


class Resumption:
    """A checkpoint, as one call uses it. Refuses the file of any other call."""

    def __init__(
        self, file: Checkpoint, layout: Layout, problem: Problem, call: dict[str, Any]
    ) -> None:
        self._file, self._layout, self._problem = file, layout, problem
        self._digests: dict[str, str] = {}  # as they are to be written
        self._empty: Array | None = None  # the samples without data, once it has been read

        asked = [constraint.fingerprint for constraint in problem.constraints]
        facts = call | {
            "shape": [problem.n_samples, *problem.shape],
            "covariates_digest": self._digest_rows("covariates", problem.design, "<f8"),
            "constraints": asked + ["non-negative scores"] * problem.nonnegative_scores,
        }
        if axes := [axis for constraint in problem.constraints for axis in constraint.axes]:
            facts["coordinates_digest"] = _digest(np.concatenate(axes), "<f8")
        if problem.groups is not None:
            facts["groups_digest"] = self._digest_rows("groups", problem.groups, "<f8")
        if (noise := problem.noise) is not None:
            terms = [f"mode {term.mode} {_digest(term.places, '<i8')[:8]}" for term in noise.terms]
            facts["noise"] = terms + ["samples"] * (noise.freedom is not None)
            if noise.known is not None:
                facts["weights_digest"] = _digest(noise.by_cell, "<f8")
        if not isinstance(problem.init, str):
            facts["init_digest"] = _digest(problem.init, "<f8")
        file.claim_call(facts)

    @property
    def entries(self) -> dict[str, Arrays]:
        """The solvers' journal."""
        return self._file.entries

    @property
    def knows_data(self) -> bool:
        """Whether a read has matched the checksum. Until then the journal may be of other data."""
        return self._empty is not None

    def claim_folds(self, labels: Array) -> None:
        self._file.claim("folds_digest", self._digest_rows("folds", labels, "<f8"))

    def around(self, solver: Solver[T]) -> Solver[T]:
        """Run a solver, and write its journal before each read and at the end."""
        result = yield from relayed(solver, self._relay)
        if self.knows_data:
            self._write()
        return result

    def _relay(self, requests: list[Request]) -> Solver[list[Sums]]:
        """The first read takes a checksum too, to prove that the file is of this data."""
        if self.knows_data:
            self._write()
            return (yield requests)
        answers = yield [*requests, Request(Checksum())]
        sums = answers.pop()
        self._file.claim("data_digest", self._digest_rows("data", Checksum.values(sums), "<u8"))
        self._empty = Checksum.empty(sums)
        self.entries.update(self._converted_entries(to_file=False))
        return answers

    def _write(self) -> None:
        self._file.write(self._converted_entries(to_file=True), self._digests)

    def _digest_rows(self, name: str, rows: Array, dtype: str) -> str:
        """The digest to compare with the file's. In format 1 that follows the chunks."""
        self._digests[f"{name}_digest"] = in_c_order = _digest(self._layout.from_rows(rows), dtype)
        return _digest(rows, dtype) if self._file.version == 1 else in_c_order

    def _converted_entries(self, to_file: bool) -> dict[str, Arrays]:
        """The journal with B in the place of Q_yᵀYB, or the reverse.

        The basis Q_y turns and flips with the order of the rows, and B does not.
        """
        return {
            entry: _in_basis(state, self._conversions[to_file]) if _has_effects(state) else state
            for entry, state in self.entries.items()
        }

    @cached_property
    def _conversions(self) -> tuple[Array, Array]:
        """The matrices from B and to B, for the problem that `fit_ranks` hands to its method."""
        assert self._empty is not None
        problem = with_intercept(self._problem).part(~self._empty)
        regression = problem.regression
        return regression.basis.T @ (problem.design - regression.mean), regression.to_coefficients


def _has_effects(state: Arrays) -> bool:
    return "explained" in state and state["explained"].ndim == 2


def _in_basis(state: Arrays, change: Array) -> Arrays:
    part = state["explained"]
    changed = {"explained": change @ part}
    if (steps := state.get("steps")) is not None and steps.size:
        # Each step is a flattened point, which ends with this parameter.
        lead = steps.shape[:-1]
        rest, last = np.split(steps, [steps.shape[-1] - part.size], axis=-1)
        last = change @ last.reshape(*lead, *part.shape)
        changed["steps"] = np.concatenate([rest, last.reshape(*lead, last[0, 0].size)], axis=-1)
    return state | changed


def _digest(array: Array, dtype: str) -> str:
    """What a checkpoint keeps of an array, to know it again."""
    return hashlib.sha256(np.ascontiguousarray(array, dtype).ravel().data).hexdigest()
