"""What a run's samples are called, so that a laboratory's table finds them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from xsupcp.alerts import InputWarning, warn
from xsupcp.eem.items import Item
from xsupcp.eem.names import distinct, key, without_number
from xsupcp.labels.checks import listing


def sample_names(samples: list[Item], others: list[Item], names: Any) -> dict[Item, Any]:
    """What each sample is called."""
    # A number in front is no part of the name if the sample's other files have another.
    numbered = [
        each.name.bare for each in others if without_number(each.name.bare) != each.name.bare
    ]
    whole, rests = set(map(key, numbered)), {key(without_number(each)) for each in numbered}
    choices = []
    for each in samples:
        short, title = each.name.short, each.name.title
        if key(without_number(short)) in rests and key(title) not in whole:
            short = without_number(short)
        choices.append([short, title, (each.path.parent / title).as_posix(), each.source])
    labels: dict[Item, Any] = dict(zip(samples, distinct(choices), strict=True))
    if names is None:
        if long := [
            label
            for label, each in zip(labels.values(), choices, strict=True)
            if label not in each[:2]
        ]:
            warn(
                f"Several scans have one name, so they are called {listing(long)}. To choose among "
                "them, pass scans= or ignore=.",
                InputWarning,
            )
        return labels
    if isinstance(names, str | Mapping | pd.DataFrame) or not isinstance(names, Iterable):
        raise TypeError(f"names must be a list or an Index, not a {type(names).__name__}.")
    known = {_words(str(name)): name for name in np.asarray(list(names), object).tolist()}
    unknown = []
    for each in samples:
        words = _words(f"{each.path.parent} {each.name.title}")
        # A name must reach into the file's own, and may not be only a piece of its time stamp.
        own = len(words) - len(_words(each.name.title))
        own += len(_words(each.name.title.partition(each.name.short)[0]))
        parts = [words[i:j] for j in range(len(words), own, -1) for i in range(j)]
        found = [part for part in parts if part in known]
        longest = max(found, key=lambda part: len("".join(part)), default=None)
        if longest is None:
            unknown.append(labels[each])
        else:
            labels[each] = known[longest]
    if repeated := [name for name, count in Counter(labels.values()).items() if count > 1]:
        shown = listing(each.source for each in samples if labels[each] == repeated[0])
        raise ValueError(
            f"names has only {repeated[0]!r} for all of {shown}. List each, or pass ignore=."
        )
    if unknown:
        warn(f"names has nothing for {listing(unknown)}, which keep these names.", InputWarning)
    return labels


def _words(text: str) -> tuple[str, ...]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return tuple(map(key, re.findall(r"\d+|[^\W\d_]+|\+", spaced)))
