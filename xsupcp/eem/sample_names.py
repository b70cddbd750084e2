"""What a run's samples are called, so that a laboratory's table finds them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.alerts import InputWarning, listing, warn
from xsupcp.eem.items import Item
from xsupcp.eem.names import key, without_number


def sample_names(samples: list[Item], others: list[Item], names: Any) -> dict[Item, Any]:
    """What each sample is called."""
    # A number in front is no part of the name if the sample's other files have another.
    bare = [each.name.bare for each in others]
    numbered = [name for name in bare if without_number(name) != name]
    whole, rests = set(map(key, numbered)), {key(without_number(each)) for each in numbered}
    choices = []
    for each in samples:
        short, title = each.name.short, each.name.title
        if key(without_number(short)) in rests and key(title) not in whole:
            short = without_number(short)
        choices.append([short, title, (each.path.parent / title).as_posix(), each.source])
    labels = dict(zip(samples, _distinct(choices), strict=True))
    if names is not None:
        return _from_table(labels, names)
    pairs = zip(labels.values(), choices, strict=True)
    if long := [label for label, each in pairs if label not in each[:2]]:
        warn(
            f"Several scans have one name, so they are called {listing(long)}. To choose among "
            "them, pass scans= or ignore=.",
            InputWarning,
        )
    return labels


def _distinct(choices: Sequence[Sequence[str]]) -> list[str]:
    """For each sample, the first of its possible names that no other has."""
    found = [each[0] for each in choices]
    for level in range(1, len(choices[0])):
        counts = Counter(found)
        # If most names need the longer form, it is the laboratory's habit, and all get it.
        is_habit = 2 * sum(counts[name] > 1 for name in found) > len(found)
        pairs = zip(found, choices, strict=True)
        found = [each[level] if is_habit or counts[name] > 1 else name for name, each in pairs]
    return found


def _from_table(labels: dict[Item, Any], names: Any) -> dict[Item, Any]:
    """Replace each label by the longest of `names` that its path has as whole words."""
    if isinstance(names, str | Mapping | pd.DataFrame) or not isinstance(names, Iterable):
        raise TypeError(f"names must be a list or an Index, not a {type(names).__name__}.")
    known = {_words(str(name)): name for name in np.asarray(list(names), object).tolist()}
    unknown = []
    for each in labels:
        words = _words(f"{each.path.parent} {each.name.title}")
        # A name must reach into the file's own, and may not be only a piece of its time stamp.
        own = len(words) - len(_words(each.name.title))
        own += len(_words(each.name.title.partition(each.name.short)[0]))
        parts = [words[i:j] for j in range(len(words), own, -1) for i in range(j)]
        if found := [part for part in parts if part in known]:
            labels[each] = known[max(found, key=lambda part: len("".join(part)))]
        else:
            unknown.append(labels[each])
    if repeated := [name for name, count in Counter(labels.values()).items() if count > 1]:
        shown = listing(each.source for each in labels if labels[each] == repeated[0])
        raise ValueError(
            f"names has only {repeated[0]!r} for all of {shown}. List each, or pass ignore=."
        )
    if unknown:
        warn(f"names has nothing for {listing(unknown)}, which keep these names.", InputWarning)
    return labels


def _words(text: str) -> tuple[str, ...]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return tuple(map(key, re.findall(r"\d+|[^\W\d_]+|\+", spaced)))
