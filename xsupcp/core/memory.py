"""How much memory each solver's own state needs, and how much it may have."""

from dataclasses import dataclass, replace
from math import prod

# Directions in a probe besides the components: the usual oversampling of a randomized SVD.
SPARE = 10
# A sketch's rows are held this many times: as the probe, its sums, the result and a temporary.
COPIES = 4
# Many starts are worked on in batches, whose arrays have about this many values (8 MiB).
BATCH_VALUES = 1 << 20


class MemoryLimitError(MemoryError, ValueError):
    """The solver's own state, or a read, would not fit."""


@dataclass(frozen=True)
class Budget:
    """Bytes for the solver's own state. Chunks of data being read are not counted."""

    preferred: float = float("inf")  # above this, use a method that needs less, if there is one
    limit: float = float("inf")  # above this, the job is refused
    in_flight: int = 0  # partial sums that a read holds at once
    is_given: bool = False  # whether the limit is the caller's memory_limit, and not the machine's

    def shared_by(self, count: int) -> "Budget":
        return replace(self, preferred=self.preferred / count, limit=self.limit / count)


@dataclass(frozen=True)
class Needs:
    """The sizes of one fit, in bytes."""

    n_samples: int
    shape: tuple[int, ...]
    n_covariates: int
    rank: int
    nonnegative_scores: bool = False

    @property
    def samples(self) -> int:
        """The scores and the covariates, with their working copies."""
        # Non-negative scores are parameters of the ascent, and need the sketch's basis Q too.
        more = self.nonnegative_scores * (3 * SPARE + 14 * self.rank + 2 * self.n_covariates)
        return 8 * self.n_samples * (4 * self.rank + 3 * self.n_covariates + more)

    def sketch(self, in_flight: int = 0) -> int:
        """For a sketch of the rows, each of which is as large as a sample."""
        whole = min(self.n_samples + SPARE, prod(self.shape))
        rows = 1 + self.n_covariates + (self.rank and min(self.rank + SPARE, whole))
        return self.samples + 8 * prod(self.shape) * rows * (COPIES + in_flight)

    def subspace(self, masked: bool = False) -> int:
        """For the mean, a basis of 2 × rank directions per mode, and each sample in that basis."""
        core = prod(min(size, 2 * self.rank) for size in self.shape)
        pieces = 8 * self.rank * sum(self.shape)
        copies = 2 + self.nonnegative_scores  # Non-negative scores keep a basis of the samples.
        # A byte for each cell, and the normal equations of each position.
        mask = prod(self.shape) + 8 * 4 * self.rank**2 * sum(self.shape)
        state = 8 * (prod(self.shape) + copies * self.n_samples * core + pieces)
        return self.samples + state + masked * mask

    def max_rows(self, budget: Budget) -> int:
        """The most rows that a probe may have."""
        row = 8 * prod(self.shape) * (COPIES + budget.in_flight)
        return int(min((budget.preferred - self.samples) / row - self.n_covariates, 1 << 30))


def refusal(needed: float, budget: Budget, advice: str) -> MemoryLimitError:
    allowed = f"this machine's memory leaves it {_size(budget.limit)}. To go on,"
    if budget.is_given:
        allowed = f"memory_limit leaves it {_size(budget.limit)}. Raise memory_limit, or"
    return MemoryLimitError(
        f"This fit needs {_size(needed)} for its own state, and {allowed} {advice}."
    )


def count_refusal(what: str, needed: float, limit: float, advice: str) -> MemoryLimitError:
    return MemoryLimitError(
        f"{what} would need {_size(needed)}, and this process may have {_size(limit)} of memory. "
        f"{advice}."
    )


def read_refusal(needed: float, limit: float, n_tasks: int) -> MemoryLimitError:
    fewer = f", or fewer than {n_tasks} Dask threads" if n_tasks > 1 else ""
    return MemoryLimitError(
        f"Reading this data needs at least {_size(needed)} for chunks and their sums, and this "
        f"process may have {_size(limit)} of memory. Use smaller chunks{fewer}, or coarsen the "
        "modes."
    )


def _size(count: float) -> str:
    power = min(max(int(count).bit_length() - 1, 0) // 10, 4)
    return f"{count / 1024**power:.1f} {['B', 'KiB', 'MiB', 'GiB', 'TiB'][power]}"
