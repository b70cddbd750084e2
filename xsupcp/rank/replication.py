"""Choosing the highest rank whose components come back in halves of the samples."""

from collections.abc import Sequence

import numpy as np

from xsupcp.core.solve import highest_rank
from xsupcp.model.rank_selection import RankSelection
from xsupcp.rank.blocks import blocks_of
from xsupcp.rank.cross_validation import HIGHEST, Choice, by_rank
from xsupcp.rank.evidence import Evidence
from xsupcp.rank.halves import FIRST_SPLITS, MIN_CONGRUENCE, NEAR, SPLITS, Splits
from xsupcp.running.runner import Runner

# Halves of fewer than six samples disagree even on clear components.
FEWEST_SAMPLES = 12
# If no rank replicates, one up to this is taken, to keep the model small.
SMALL_RANK = 3
# It is the lowest with this share of their best congruence. Smaller differences are chance.
NEARLY_BEST = 0.75


def choose(
    runner: Runner, data: Evidence, ranks: Sequence[int] | None = None
) -> tuple[Choice, dict[int, Splits]]:
    """The choice among `ranks`, or among rising ones, and the fits of each that was tried."""
    blocks = blocks_of(runner, data.data)
    groups = data.problem.groups if blocks is None else blocks.series.blocks()[data.data.rows]
    halves = data.halves(groups)
    limit = min(highest_rank(data.problem.part(halves.masks[1])), HIGHEST)

    def describe(rank: int) -> None:
        runner.progress.describe(f"choosing the rank: halves at rank {rank}", refresh=True)

    if ranks is None:
        found = halves.search(max(limit, 1), describe)
    else:
        found = {rank: halves.fit(rank, describe) for rank in ranks}
    warnings, passing = [], [rank for rank, splits in found.items() if splits.replicates]
    if not passing:
        small = [rank for rank in found if rank <= max(SMALL_RANK, min(found))]
        count = min(halves.fallback_splits, halves.most_splits)
        found |= {rank: halves.with_more_splits(found[rank], count) for rank in small}
        medians = {rank: float(np.median(found[rank].worst)) for rank in small}
        passing = [min(r for r in small if medians[r] >= NEARLY_BEST * max(medians.values()))]
        warnings.append(
            f"No rank from {min(found)} to {max(found)} has components that all replicate in "
            f"halves of the samples. Rank {passing[0]} is a small model that comes near, with a "
            f"congruence of {medians[passing[0]]:.2f} where {MIN_CONGRUENCE} is wanted. Read its "
            "components as tentative, and see da.supcp.compare_ranks."
        )
    elif passing[-1] == max(found) and len(found) > 1:
        warnings.append(
            f"The components still replicated at rank {passing[-1]}, the highest tried. Try higher "
            "ones with da.supcp.compare_ranks."
        )
    if blocks is not None and blocks.is_short:
        warnings.append(
            f"Neighbouring samples stay correlated for so long that even halves made of "
            f"{blocks.name} are not independent. Components may replicate by chance."
        )

    held_out = []
    for split in range(FIRST_SPLITS):
        test = halves.masks[2 * split + 1]
        models = [splits.models[split] for splits in found.values()]
        held_out.append(data.log_likelihoods(models, test))
    width = max(SPLITS, *(len(splits.worst) for splits in found.values()))
    worst = [np.r_[s.worst, np.full(width - len(s.worst), np.nan)] for s in found.values()]
    notes = [] if found[passing[-1]].replicates else ["NO rank replicates"]
    notes += _close_calls(found, passing) + _basis(runner, data, int(halves.outliers.sum()))
    notes += [] if blocks is None else [f"halves of {blocks.name}"]
    selection = RankSelection(
        passing[-1],
        by_rank(np.transpose(held_out), list(found), "fold", "log_likelihood"),
        "replication",
        by_rank(worst, list(found), "split", "replication"),
        "; ".join(notes),
    )
    return Choice(selection, warnings), found


def _close_calls(found: dict[int, Splits], passing: list[int]) -> list[str]:
    """The other rank that another seed might well choose, if the splits leave that in doubt."""
    chosen = passing[-1]
    near = [r for r, s in found.items() if abs(np.median(s.worst) - MIN_CONGRUENCE) < NEAR]
    in_doubt = [rank for rank in near if found[rank].is_doubtful]
    if higher := [rank for rank in in_doubt if rank > chosen]:
        return [f"a close call between ranks {chosen} and {max(higher)}"]
    if chosen in in_doubt and len(passing) > 1:
        return [f"a close call between ranks {passing[-2]} and {chosen}"]
    return []


def _basis(runner: Runner, data: Evidence, n_outliers: int) -> list[str]:
    """What a reader should know of the evidence."""
    notes = []
    if data.problem.n_samples < runner.problem.n_samples:
        notes.append(f"judged on {data.problem.n_samples:,} samples")
    if data.problem.n_cells < runner.problem.n_cells:
        notes.append(f"judged on {data.problem.n_cells:,} cells")
    if n_outliers:
        notes.append(f"{n_outliers} outlying sample{'s' * (n_outliers > 1)} kept out of the halves")
    return notes
