"""Choosing the highest rank whose components come back in halves of the samples."""

from collections.abc import Sequence

import numpy as np

from xsupcp.core.solve import highest_rank
from xsupcp.model.rank_selection import RankSelection
from xsupcp.rank.cross_validation import HIGHEST, Choice, by_rank
from xsupcp.rank.evidence import Evidence
from xsupcp.rank.halves import FIRST_SPLITS, MIN_CONGRUENCE, SPLITS, RandomHalves, Splits
from xsupcp.running.runner import Runner

# Halves of fewer than six samples disagree even on clear components.
FEWEST_SAMPLES = 12
# If no rank replicates, take the one up to this rank that comes nearest, to keep the model small.
SMALL_RANK = 3


def choose(
    runner: Runner, data: Evidence, ranks: Sequence[int] | None = None
) -> tuple[Choice, dict[int, Splits]]:
    """The choice among `ranks`, or among rising ones, and the fits of each that was tried."""
    halves = RandomHalves(data.values, data.problem)
    limit = min(highest_rank(data.problem.part(halves.masks[1])), HIGHEST)

    def describe(rank: int) -> None:
        runner.progress.describe(f"choosing the rank: halves at rank {rank}", refresh=True)

    if ranks is None:
        found = halves.search(max(limit, 1), describe)
    else:
        found = {rank: halves.fit(rank, describe) for rank in ranks}
    medians = {rank: float(np.median(splits.worst)) for rank, splits in found.items()}
    warnings, passing = [], [rank for rank, splits in found.items() if splits.replicates]
    if not passing:
        small = [rank for rank in found if rank <= max(SMALL_RANK, min(found))]
        passing = [max(small, key=medians.__getitem__)]
        warnings.append(
            f"No rank from {min(found)} to {max(found)} has components that all replicate in "
            f"halves of the samples. Rank {passing[0]} is a small model that comes nearest, with a "
            f"congruence of {medians[passing[0]]:.2f} where {MIN_CONGRUENCE} is wanted. Read its "
            "components as tentative, and see da.supcp.compare_ranks."
        )
    elif passing[-1] == max(found) and len(found) > 1:
        warnings.append(
            f"The components still replicated at rank {passing[-1]}, the highest tried. Try higher "
            "ones with da.supcp.compare_ranks."
        )

    held_out = []
    for split in range(FIRST_SPLITS):
        test = halves.masks[2 * split + 1]
        models = [splits.models[split] for splits in found.values()]
        held_out.append(data.log_likelihoods(models, test))
    worst = [np.r_[s.worst, np.full(SPLITS - len(s.worst), np.nan)] for s in found.values()]
    selection = RankSelection(
        passing[-1],
        by_rank(np.transpose(held_out), list(found), "fold", "log_likelihood"),
        "replication",
        by_rank(worst, list(found), "split", "replication"),
        _note(runner, data, int(halves.outliers.sum()), replicates=found[passing[-1]].replicates),
    )
    return Choice(selection, warnings), found


def _note(runner: Runner, data: Evidence, n_outliers: int, replicates: bool) -> str:
    """What a reader should know of the evidence."""
    notes = [] if replicates else ["NO rank replicates"]
    if data.problem.n_samples < runner.problem.n_samples:
        notes.append(f"judged on {data.problem.n_samples:,} samples")
    if data.problem.n_cells < runner.problem.n_cells:
        notes.append(f"judged on {data.problem.n_cells:,} cells")
    if n_outliers:
        notes.append(f"{n_outliers} outlying sample{'s' * (n_outliers > 1)} kept out of the halves")
    return "; ".join(notes)
