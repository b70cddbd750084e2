"""Find which blank or spectrum belongs to which sample, from their names."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from xsupcp.alerts import InputWarning, listing, warn
from xsupcp.eem.names import Name, cores


def namesakes(samples: Sequence[Name], others: Sequence[Name]) -> list[list[int]]:
    """For each sample, the others of its name that suit it best. More than one is a tie.

    Each goes only to the samples that it suits best, so that Monday's lake lends nothing to
    Tuesday's.
    """
    by_key = defaultdict(list)
    for j, other in enumerate(others):
        for looseness, key in enumerate(other.keys):
            by_key[key].append((j, looseness))
    places = frozenset().union(*(sample.place for sample in samples))
    scores: list[dict[int, tuple[int, ...]]] = [{} for _ in samples]
    best: dict[int, tuple[int, ...]] = {}
    for sample, found in zip(samples, scores, strict=True):
        for own, key in enumerate(sample.keys):
            for j, looseness in by_key.get(key, ()):
                score = (*_nearness(sample.place, others[j].place, places), -own - looseness)
                found[j] = max(score, found.get(j, score))
                best[j] = max(score, best.get(j, score))
    return [_highest({j: s for j, s in found.items() if s == best[j]}) for found in scores]


def nearest(samples: Sequence[Name], blanks: Sequence[Name]) -> list[tuple[list[int], bool]]:
    """For each sample, the blanks of its folder, day or batch, and whether they are another's."""
    ours, theirs = ([name.place | name.words for name in names] for names in (samples, blanks))
    places, found = frozenset().union(*ours), []
    for place in ours:
        scores = {j: _nearness(place, other, places) for j, other in enumerate(theirs)}
        chosen = _highest(scores)
        found.append((chosen, any(scores[j][0] < 0 for j in chosen)))
    return found


def guesses(
    samples: Sequence[Name], others: Sequence[Name], options: list[list[int]]
) -> dict[int, int]:
    """A likely partner for samples whose `options` are none or several."""
    taken = {found[0] for found in options if len(found) == 1}
    by_core = {core: j for j, core in enumerate(cores(others)) if core and j not in taken}
    likely, ties = {}, defaultdict(list)
    for i, (core, found) in enumerate(zip(cores(samples), options, strict=True)):
        if len(found) != 1 and core in by_core:
            likely[i] = by_core[core]
        elif len(found) > 1:
            ties[tuple(found)].append(i)
    # A sample that was measured several times in a day has as many partners, in the same order.
    for tied, ours in ties.items():
        group = [*(samples[i] for i in ours), *(others[j] for j in tied)]
        is_series = len({name.keys[-1] for name in group}) == 1 and all(n.dates for n in group)
        if is_series and len(ours) == len(tied):
            in_order = sorted(tied, key=lambda j: others[j].stem)
            likely |= dict(zip(sorted(ours, key=lambda i: samples[i].stem), in_order, strict=True))
    return likely


def warn_if_loose(pairs: Sequence[tuple[Name, Name]], what: str) -> None:
    """Warn of samples whose namesake has another date, or serves several of them."""
    served = defaultdict(list)
    for sample, other in pairs:
        served[other.label].append(sample)
    loose = [
        f"{sample.label} with {other.label}"
        for sample, other in pairs
        if len(served[other.label]) > 1
        or (sample.dates and other.dates and sample.dates.isdisjoint(other.dates))
    ]
    if loose:
        warn(
            f"Check the {what} of these samples, which has another date or serves several: "
            f"{listing(loose)}.",
            InputWarning,
        )


def _nearness(
    own: frozenset[str], other: frozenset[str], places: frozenset[str]
) -> tuple[int, int]:
    """First, to be in no place that only other samples have. Then to share the most places."""
    return -len((other & places) - own), len(other & own)


def _highest(scores: Mapping[int, tuple[int, ...]]) -> list[int]:
    top = max(scores.values(), default=None)
    return [j for j, score in scores.items() if score == top]
