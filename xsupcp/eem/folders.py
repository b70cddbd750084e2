"""List the files of a folder, and tell from their contents what they hold."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from xsupcp.alerts import InputWarning, listing, warn
from xsupcp.eem import names
from xsupcp.eem.formats import Axis, Matrices, could_be_excitation, matrices, spectra
from xsupcp.eem.pairing import namesakes
from xsupcp.eem.text import FormatError, read_table
from xsupcp.eem.wavelengths import Spectrum

# The files of a folder that are read.
SUFFIXES = (".csv", ".txt", ".dat", ".tsv", ".asc", ".prn")
Kind = Literal["EEMs", "spectra", "unreadable", "other"]


class Contents(NamedTuple):
    """What a file holds. An unreadable one has numbers by wavelength, and another has none."""

    kind: Kind
    found: Matrices | dict[str, Spectrum]  # by name, which is "" for a file's only one
    cause: str = ""


def walk(folder: Path, is_deep: bool = True) -> list[Path]:
    """The files that are not hidden, in order. Links to folders are followed, each once."""
    seen = set()

    def below(here: Path) -> Iterator[Path]:
        seen.add(here.resolve())
        for path in sorted(here.iterdir()):
            if path.name.startswith((".", "__MACOSX")):
                continue
            if path.is_file():
                yield path
            elif is_deep and path.is_dir() and path.resolve() not in seen:
                yield from below(path)

    return list(below(folder))


def label(path: Path, folder: Path, inner: str = "") -> str:
    """The path within the folder, ending in the file's stem or in a name from within the file."""
    return "/".join([*path.relative_to(folder).parts[:-1], inner.replace("/", "_") or path.stem])


def contents(path: Path, rows: Axis | None, decimal: str | None) -> Contents:
    """Read a file as whatever it is."""
    try:
        table = read_table(path, decimal)
    except FormatError as error:
        return Contents("other" if "not text" in error.cause else "unreadable", {}, error.cause)
    try:
        found = matrices(table, rows)
        eems = Contents("EEMs", found)
        if all(could_be_excitation(each.excitation) for each in found.values()):
            return eems
    except FormatError as error:
        eems = Contents("unreadable", {}, error.cause)
        if not table.has_wavelengths():
            return Contents("other", {}, "it holds no EEM or spectrum.")
    try:
        return Contents("spectra", spectra(table, None))
    except FormatError as error:
        is_no_eem = "read_spectra" in eems.cause and "For an EEM" not in error.cause
        return eems._replace(cause=error.cause) if is_no_eem else eems


def pick(folder: Path, kind: Kind, rows: Axis | None, decimal: str | None) -> list[Path]:
    """A folder's files of one kind, or if it has none, those of the folders below it."""

    def kind_of(path: Path) -> Kind:
        return contents(path, rows, decimal).kind

    for is_deep in (False, True):
        files = [path for path in walk(folder, is_deep) if path.suffix.lower() in SUFFIXES]
        kept = _scans(files, folder, kind_of) if kind == "EEMs" else files
        doubtful = _unusual(kept) if kind == "EEMs" else kept
        strays = {path for path in doubtful if kind_of(path) not in (kind, "unreadable")}
        if kept := [path for path in kept if path not in strays]:
            break
    else:
        return files  # Reading them says what they are.
    doubts = []
    if others := sorted(set(files) - set(kept)):
        shown = listing(os.path.relpath(path, folder) for path in others)
        doubts.append(f"These files are left out, as they hold no {kind} of samples: {shown}.")
    if kind == "EEMs":
        are_blanks = names.are_blanks(names.parse(label(path, folder) for path in kept))
        if any(are_blanks) and not all(are_blanks):
            blanks = (path.stem for path, each in zip(kept, are_blanks, strict=True) if each)
            doubts.append(f"These look like blanks, but are among the samples: {listing(blanks)}.")
    if doubts:
        advice = 'Use read_run to pair the files of a run, or choose by a pattern, as in "*.dat".'
        warn(" ".join([*doubts, advice]), InputWarning)
    return kept


def _scans(files: list[Path], folder: Path, kind_of: Callable[[Path], Kind]) -> list[Path]:
    """The files without those that are named as another's blank, absorbance or processed copy."""
    parsed = dict(zip(files, names.parse(label(path, folder) for path in files), strict=True))
    scans = [name for name in parsed.values() if name.role in ("", "scan")]
    scans = scans or [name for name in parsed.values() if name.role == "processed"]
    others = set()
    for role in {"blank", "absorbance", "processed"} - {name.role for name in scans}:
        paths = [path for path, name in parsed.items() if name.role == role]
        for found in namesakes(scans, [parsed[path] for path in paths]):
            for j in found:
                # "lake_UV" may be a sample beside "lake", so absorbance must prove to be that.
                if role != "absorbance" or kind_of(paths[j]) != "EEMs":
                    others.add(paths[j])
    return [path for path in files if path not in others]


def _unusual(files: list[Path]) -> list[Path]:
    """Those unlike the rest in size or suffix. To open all would undo lazy reading."""
    sizes = {path: path.stat().st_size for path in files}
    if len(files) < 5:
        return files
    usual = sorted(files, key=sizes.__getitem__)[3 * len(files) // 4]
    return [
        path
        for path, size in sizes.items()
        if path.suffix != usual.suffix or not sizes[usual] / 2 < size < 2 * sizes[usual]
    ]
