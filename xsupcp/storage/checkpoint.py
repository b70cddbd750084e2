"""The state of an unfinished fit, as one file. docs/format.md describes it."""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from xsupcp.core.results import Arrays
from xsupcp.storage.atomic import atomic_write

FORMAT_VERSION = 2
_NAME = "checkpoint.npz"
_HEADER = "xsupcp_checkpoint"


class Checkpoint:
    """A file that holds the solvers' journal, and says which call it belongs to."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if "://" in os.fspath(path):
            raise ValueError(f"checkpoint must be a local path, not '{path}'.")
        self.path = Path(path).expanduser()
        if self.path.is_dir() and all(_NAME in each.name for each in self.path.iterdir()):
            self.path /= _NAME  # A folder set aside for it.
        self.entries: dict[str, Arrays] = {}
        self.call: dict[str, Any] = {}
        if self.path.exists():
            self._read()
        else:
            self.path.parent.mkdir(parents=True, exist_ok=True)

    def claim(self, **facts: Any) -> None:
        """Record facts about the call, or refuse the file if it recorded others."""
        for name, value in json.loads(json.dumps(facts)).items():
            if (saved := self.call.setdefault(name, value)) != value:
                differs = f"its {name} was {saved!r}, not {value!r}"
                if name.endswith("_digest"):
                    differs = f"it was made with other {name.removesuffix('_digest')}"
                raise ValueError(
                    f"checkpoint '{self.path}' belongs to another fit: {differs}. Repeat that "
                    "call to resume it, or pass another path."
                )

    def write(self) -> None:
        """Replace the file, whole or not at all."""
        header = json.dumps({"format_version": FORMAT_VERSION, "call": self.call})
        arrays: dict[str, Any] = {_HEADER: np.array(header)}
        for entry, state in self.entries.items():
            arrays |= {f"{entry}/{name}": value for name, value in state.items()}
        with atomic_write(self.path) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())

    def _read(self) -> None:
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as stored:
                arrays = dict(stored)
            header = json.loads(str(arrays.pop(_HEADER)))
            version, self.call = header["format_version"], header["call"]
        except (IsADirectoryError, EOFError, KeyError, ValueError, zipfile.BadZipFile) as error:
            raise ValueError(
                f"checkpoint '{self.path}' exists, but is not a checkpoint or is damaged. It was "
                "left as it is: pass another path, or delete it."
            ) from error
        if version > FORMAT_VERSION:
            raise ValueError(
                f"checkpoint '{self.path}' has format version {version}, and this xsupcp reads up "
                f"to {FORMAT_VERSION}. Upgrade xsupcp."
            )
        for key, value in arrays.items():
            entry, name = key.split("/")
            self.entries.setdefault(entry, {})[name] = value
        if version == 1 and self.call.get("rank") == "auto":
            # It meant the likelihood's choice, and must resume to the same model.
            self.entries["rule"] = {"likelihood": np.array(True)}
