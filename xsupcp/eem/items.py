"""The EEMs and spectra in a run's folder, and the patterns that choose among them."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any

from xsupcp.alerts import listing
from xsupcp.eem import folders
from xsupcp.eem.formats import Axis, Matrix
from xsupcp.eem.names import Name, parse


@dataclass(eq=False)
class Item:
    """An EEM or a spectrum, and where it came from."""

    path: Path  # within the run's folder
    inner: str  # its name within the file, if that has several
    name: Name
    data: Any

    @property
    def source(self) -> str:
        return self.path.as_posix() + f": {self.inner}" * bool(self.inner)

    @property
    def is_processed(self) -> bool:
        return self.data.is_blank_subtracted or self.name.role == "processed"

    @cached_property
    def _aliases(self) -> set[str]:
        places = [each.as_posix() for each in (self.path, *self.path.parents[:-1])]
        aliases = {*places, *self.path.parts, self.source, self.name.label, self.name.stem}
        return {alias.casefold() for alias in aliases}

    def matches(self, pattern: str) -> bool:
        """Whether a pattern in lower case names it, its file, or a folder that it is in."""
        return any(alias == pattern or fnmatchcase(alias, pattern) for alias in self._aliases)


@dataclass
class Report:
    """What was left out and why. What may be a loss also gets a warning."""

    causes: dict[str, str] = field(default_factory=dict)
    losses: list[str] = field(default_factory=list)

    def leave(self, source: str, cause: str, is_loss: bool = False) -> None:
        self.causes[source] = cause
        self.losses += [source] * is_loss

    def lines(self, sources: Iterable[str]) -> list[str]:
        return [f"{source}: {self.causes[source]}" for source in sources]


def read_items(
    root: Path, ignore: Any, rows: Axis | None, decimal: str | None, report: Report
) -> tuple[list[Item], list[Item]]:
    """The EEMs and the spectra of all files."""
    paths = [path.relative_to(root) for path in folders.walk(root)]
    parsed = parse(folders.label(path, Path()) for path in paths)
    files = [Item(path, "", name, None) for path, name in zip(paths, parsed, strict=True)]
    ignored = set() if ignore is None else set(choose(root, files, ignore, "ignore"))
    found: list[tuple[Path, str, Any]] = []
    for file in files:
        if file in ignored:
            report.leave(file.source, "ignore= names it.")
        elif file.path.suffix.lower() not in folders.SUFFIXES:
            report.leave(file.source, f"it does not end in {', '.join(folders.SUFFIXES)}.")
        elif (held := folders.contents(root / file.path, rows, decimal)).found:
            found += [(file.path, inner, data) for inner, data in held.found.items()]
        else:
            is_empty = not (root / file.path).stat().st_size
            is_loss = held.kind == "unreadable" or is_empty or file.name.is_from_aqualog
            report.leave(file.source, held.cause, is_loss)
    parsed = parse(folders.label(path, Path(), inner) for path, inner, _ in found)
    pairs = zip(found, parsed, strict=True)
    items = [Item(path, inner, name, data) for (path, inner, data), name in pairs]
    eems = [item for item in items if isinstance(item.data, Matrix)]
    return eems, [item for item in items if not isinstance(item.data, Matrix)]


def as_patterns(patterns: Any, argument: str) -> list[Any]:
    is_one = isinstance(patterns, str | os.PathLike) or not isinstance(patterns, Iterable)
    listed = [patterns] if is_one else list(patterns)
    if wrong := [each for each in listed if not isinstance(each, str | os.PathLike)]:
        raise TypeError(f"{argument} must name files by patterns, not a {type(wrong[0]).__name__}.")
    return listed


def choose(root: Path, items: Sequence[Item], patterns: Any, argument: str) -> list[Item]:
    """The items that any pattern names. Each pattern must name some."""
    chosen: set[Item] = set()
    # A pattern may also begin with the run's folder, as it was given or in full.
    starts = ["", *(f"{folder.as_posix().casefold()}/" for folder in (root, root.absolute()))]
    for pattern in as_patterns(patterns, argument):
        texts = {Path(pattern).as_posix().casefold().removeprefix(start) for start in starts}
        found = {item for item in items if any(map(item.matches, texts))}
        if not found:
            raise ValueError(
                f"{argument} has {os.fspath(pattern)!r}, which matches none of "
                f"{listing(item.source for item in items)}."
            )
        chosen |= found
    return [item for item in items if item in chosen]
