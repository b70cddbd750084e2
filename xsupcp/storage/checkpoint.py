"""The state of an unfinished fit, as one file. docs/format.md describes it."""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from xsupcp.core.results import Arrays
from xsupcp.storage.archive import read_archive
from xsupcp.storage.errors import SYSTEM_ERRORS
from xsupcp.storage.old_checkpoints import migrated
from xsupcp.storage.place import Place
from xsupcp.storage.snapshot import Readable, local_file

FORMAT_VERSION = 4
_NAME = "checkpoint.npz"
_SIGNATURE = b"PK"
_HEADER = "xsupcp_checkpoint"
# Facts that are known only once the work is under way.
_LATER = ("data_digest", "folds_digest")
# What a call means by leaving a fact out. So `fit` and `select_rank` share their default folds.
_UNSAID = {"objective": "likelihood", "cv": "None", "ridge": 0.0}


class Checkpoint:
    """A file that holds the solvers' journal, and says which call it belongs to."""

    def __init__(self, path: Place) -> None:
        self.path = path / _NAME if path.is_folder_for(_NAME) else path
        self.entries: dict[str, Arrays] = {}
        self.call: dict[str, Any] = {}
        self.version: int | None = None  # of the file that was there, if any
        if (found := self.path.current()).exists():
            self._read(found)
        self.path.prepare()

    def claim_call(self, facts: dict[str, Any]) -> None:
        """Record the call, or refuse the file unless each has all the other's facts."""
        facts = json.loads(json.dumps(facts))
        if self.version is None:
            self.call = facts
        saved, asked = _UNSAID | self.call, _UNSAID | facts
        for name in asked | saved:
            if name not in _LATER and saved.get(name) != asked.get(name):
                raise self._refusal(name, saved.get(name), asked.get(name))
        if self.version is not None and self.version < FORMAT_VERSION:
            with self._as_damage():
                self.entries = migrated(self.entries, self.version, facts | self._later())

    def claim(self, name: str, value: Any) -> None:
        """Record one of the later facts, or refuse the file if it recorded another."""
        if (saved := self.call.setdefault(name, value)) != value:
            raise self._refusal(name, saved, value)

    def write(self, entries: dict[str, Arrays], digests: dict[str, str]) -> None:
        """Replace the file, whole or not at all. `digests` take the place of those claimed."""
        arrays: dict[str, Any] = {
            f"{entry}/{name}": np.asarray(value)
            for entry, state in entries.items()
            for name, value in state.items()
        }
        header = {"format_version": FORMAT_VERSION, "call": self.call | digests}
        header["checksum"] = _checksum(header, arrays)
        arrays[_HEADER] = np.array(json.dumps(header))
        with self.path.replacing() as draft, draft.open("wb") as file:
            np.savez(file, **arrays)

    def _later(self) -> dict[str, Any]:
        return {name: self.call[name] for name in _LATER if name in self.call}

    def _refusal(self, name: str, saved: Any, asked: Any) -> ValueError:
        differs = f"its {name} was {saved!r}, not {asked!r}"
        if name.endswith("_digest"):
            differs = f"it was made with other {name.removesuffix('_digest')}"
            if self.version == 1:
                differs += " (or, with several sample dimensions, other chunks)"
        return ValueError(
            f"checkpoint '{self.path}' belongs to another fit: {differs}. Repeat that "
            "call to resume it, or pass another path."
        )

    def _read(self, found: Readable) -> None:
        with self._as_damage():
            if not found.is_file():
                raise ValueError("it is not a file")
            with local_file(found, _SIGNATURE) as file:
                arrays = read_archive(file)
            header = json.loads(arrays.pop(_HEADER).item())
            if type(version := header["format_version"]) is not int or version < 1:
                raise ValueError("it has no format version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"checkpoint '{self.path}' has format version {version}, and this xsupcp reads up "
                f"to {FORMAT_VERSION}. Upgrade xsupcp."
            )
        with self._as_damage():
            checksum = header.pop("checksum", None)
            if checksum != (None if version == 1 else _checksum(header, arrays)):
                raise ValueError("its checksum is wrong")
            self.version, self.call = version, header["call"]
            seed = self.call["random_state"]
            if not (isinstance(self.call["data_digest"], str) and type(seed) is int and seed >= 0):
                raise ValueError("it does not say which data and seed it had")
            for key, value in arrays.items():
                entry, name = key.split("/")
                self.entries.setdefault(entry, {})[name] = value

    @contextmanager
    def _as_damage(self) -> Iterator[None]:
        """A file can hold anything, so it is to blame for any error but the system's own."""
        try:
            yield
        except SYSTEM_ERRORS:
            raise
        except Exception as error:
            raise ValueError(
                f"checkpoint '{self.path}' exists, but is not a checkpoint or is damaged "
                f"({error}). It was left as it is: pass another path, or delete it."
            ) from error


def _checksum(header: dict[str, Any], arrays: Arrays) -> int:
    """The archive's own checksums miss an array that was dropped, or edited and saved again."""
    forms = {name: [values.dtype.str, values.shape] for name, values in arrays.items()}
    total = zlib.crc32(json.dumps([header, forms], sort_keys=True).encode())
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].ravel().data, total)
    return total
