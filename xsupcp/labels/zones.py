"""Save a time zone of any library as text, which means the same zone on any machine."""

import io
import pickle
import re
import struct
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from xsupcp.core.results import Array

_NAME = re.compile(r"UTC[-+]\d\d:\d\d|\w+(/[-+\w]+)*|[A-Z]+[-+]\d+")
# A zone without a name is saved as its offset in seconds, then "instant:offset" for each change.
_CHANGES = re.compile(r"offset -?\d{1,5}( -?\d{1,11}:-?\d{1,5})*")
DAY = 86_400  # seconds
# Changes are looked for from 1840, before the first zones, to 2262, where nanoseconds run out.
# The step is shorter than any offset has lasted in modern times.
_PROBES = range(-47_482 * DAY, 106_700 * DAY, 6 * DAY)


def zone_to_text(zone: tzinfo) -> str:
    """Its standard name, or else its offsets from UTC."""
    if (fixed := zone.utcoffset(None)) is not None:
        if fixed % timedelta(minutes=1):
            return f"offset {fixed.total_seconds():.0f}"
        return str(timezone(fixed))  # not its own name: a fixed "CET" has no summer time
    if isinstance(zone, _UnnamedZone):
        return zone.text
    return _standard_name(zone) or _changes_text(_HashableZone(zone))


def zone_from_text(text: str) -> tzinfo:
    """The inverse of `zone_to_text`."""
    if not is_zone_text(text):
        raise ValueError(f"{text[:40]!r} is not a time zone")
    return _unnamed(text) if _CHANGES.fullmatch(text) else pd.DatetimeTZDtype(tz=text).tz


def is_zone_text(text: str) -> bool:
    """Whether it has the form that `zone_to_text` gives. A name may be unknown on this machine."""
    if not _CHANGES.fullmatch(text):
        return bool(_NAME.fullmatch(text))
    instants, offsets = _numbers(text)
    is_possible = max(map(abs, offsets)) < DAY and len(set(offsets)) < 128
    return is_possible and instants == sorted(set(instants))


def _standard_name(zone: tzinfo) -> str | None:
    if isinstance(zone, ZoneInfo):
        try:
            zone.__reduce__()
        except pickle.PicklingError:  # It was read from a file, so its key may be anything.
            return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo's, or pytz's
    return name if isinstance(name, str) and _NAME.fullmatch(name) else None


@dataclass(frozen=True)
class _HashableZone:
    """Wraps a zone for `lru_cache`, since those of dateutil are not hashable."""

    zone: tzinfo

    def __hash__(self) -> int:
        return id(self.zone)


@lru_cache(maxsize=16)
def _changes_text(key: _HashableZone) -> str:
    """Find the changes of offset by bisection, since the libraries have no common list of them."""
    zone, probes = key.zone, np.array(_PROBES)
    offsets = _offsets(zone, probes)
    steps = np.flatnonzero(np.diff(offsets))
    before, after = probes[steps], probes[steps + 1]
    while (after - before > 1).any():
        middle = (before + after) // 2
        has_changed = _offsets(zone, middle) != offsets[steps]
        before, after = np.where(has_changed, (before, middle), (middle, after))
    changes = (f" {at}:{to}" for at, to in zip(after, offsets[steps + 1], strict=True))
    return f"offset {offsets[0]}" + "".join(changes)


def _offsets(zone: tzinfo, seconds: Array) -> Array:
    local = pd.DatetimeIndex(seconds.astype("M8[s]"), tz="UTC").tz_convert(zone).tz_localize(None)
    return local.to_numpy().astype("M8[s]").astype(np.int64) - seconds


def _numbers(text: str) -> tuple[list[int], list[int]]:
    """The instants of the changes, and the offsets, of which there is one more."""
    numbers = [int(each) for each in re.findall(r"-?\d+", text)]
    return numbers[1::2], numbers[::2]


class _UnnamedZone(ZoneInfo):
    """A zone made from its changes, which unlike others from a file can be pickled."""

    text: str

    # __reduce__ must keep raising, since that is how pandas recognises a zone from a file.
    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _unnamed, (self.text,)


@lru_cache(maxsize=16)
def _unnamed(text: str) -> tzinfo:
    """Build the zone from a TZif file (RFC 8536), since pandas rejects other tzinfo classes."""
    instants, offsets = _numbers(text)
    if not instants:
        return timezone(timedelta(seconds=offsets[0]))
    kinds = list(dict.fromkeys(offsets))

    def header(n_changes: int, n_kinds: int, n_letters: int) -> bytes:
        return struct.pack(">5s15x6l", b"TZif2", 0, 0, 0, n_changes, n_kinds, n_letters)

    parts = [
        header(0, 0, 0),  # the section for old readers is empty
        header(len(instants), len(kinds), 1),
        struct.pack(f">{len(instants)}q", *instants),
        bytes(map(kinds.index, offsets[1:])),
        *(struct.pack(">lbb", offset, 0, 0) for offset in kinds),
        b"\0\n\n",  # no abbreviations, and no rule for later years
    ]
    zone = _UnnamedZone.from_file(io.BytesIO(b"".join(parts)))
    zone.text = text
    return zone
