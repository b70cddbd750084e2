"""Write a file or a folder at a URL whole, or not at all, without a rename.

What is there is first copied into an undo file, and readers use that copy while it exists. So
deleting the undo file commits the write, and no other step needs to be atomic.
"""

import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from xsupcp.storage.errors import REFUSALS, OccupiedPathError
from xsupcp.storage.filesystem import Filesystem
from xsupcp.storage.redaction import shown
from xsupcp.storage.snapshot import RemotePath, Snapshot
from xsupcp.storage.undo import BESIDE, WITHIN, Undo

# These protocols replace one object whole or not at all, so a single file needs no undo file.
_ATOMIC = ("s3", "s3a")


class Remote:
    """An fsspec URL, with the methods of `Local`. Nothing is contacted before it is used."""

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        self._url, self._options = url, options
        self.suffix = Path(url.partition("?")[0]).suffix

    def __str__(self) -> str:
        return shown(self._url)

    def __truediv__(self, name: str) -> "Remote":
        address, mark, query = self._url.partition("?")
        return Remote(f"{address.rstrip('/')}/{name}{mark}{query}", self._options)

    def current(self) -> RemotePath:
        """What the last finished write left there."""
        return RemotePath(Snapshot(self._fs))

    def is_folder_for(self, name: str) -> bool:
        try:
            found = self.current()
            # An object store has no empty folder, so a final slash asks for one.
            if self._url.endswith("/") and not found.exists():
                return True
            return found.is_dir() and all(name in each.name for each in found.iterdir())
        except REFUSALS:
            # Without a listing, take it for such a folder if the file is in it.
            with suppress(*REFUSALS):
                if (self / name).current().exists():
                    return True
            raise

    def prepare(self) -> None:
        self._roll_back()
        # Try a write. Readers ignore an incomplete undo file, so this one is harmless if it stays.
        self._fs.write({BESIDE: b"\n"})
        self._fs.delete([BESIDE])

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="xsupcp-") as folder:
            draft = Path(folder, "draft")
            yield draft
            files = {
                each.as_posix().removeprefix(draft.as_posix()): each.read_bytes()
                for each in [draft, *sorted(draft.rglob("*"))]
                if each.is_file()
            }
        try:
            self._replace(files)
        finally:
            self._fs.forget()

    @cached_property
    def _fs(self) -> Filesystem:
        return Filesystem(self._url, self._options)

    def _replace(self, files: dict[str, bytes]) -> None:
        fs, before, is_file = self._fs, RemotePath(self._roll_back()), "" in files
        exists = before.exists()
        if exists and before.is_file() != is_file:
            raise OccupiedPathError(
                f"'{self}' holds a {'folder' if is_file else 'single file'}, and at a URL a file "
                "and a folder cannot replace each other safely. Delete it, or choose another path."
            )
        if is_file and before.is_dir():  # an empty one
            fs.prune([""])
        if is_file and fs.protocol in _ATOMIC:
            fs.write(files)
            return
        previous = before.snapshot.files() if exists else {}
        undo_key = BESIDE if is_file else WITHIN
        try:
            fs.write({undo_key: Undo(previous, sorted(files.keys() - previous.keys())).to_bytes()})
            self._write_and_delete(files, set(previous))
            fs.delete([undo_key])
        except Exception:
            # Put the old files back for plain xarray. If this fails too, the next write does it.
            with suppress(OSError):
                self._roll_back()
            raise

    def _roll_back(self) -> Snapshot:
        """Undo any unfinished write, and return what is there. It is safe to interrupt."""
        if self._fs.is_web:
            raise ValueError(f"'{self}' can only be read. Write to a store, such as s3://.")
        found = Snapshot(self._fs)
        if found.undo_key is None:
            return found
        if found.undo is not None:
            self._write_and_delete(found.undo.previous, set(found.undo.added))
        self._fs.delete([found.undo_key])
        return Snapshot(self._fs)

    def _write_and_delete(self, files: dict[str, bytes], old_keys: set[str]) -> None:
        # Write Zarr's top-level metadata last: it tells other readers that the arrays are there.
        self._fs.write({key: files[key] for key in files if key.count("/") > 1})
        self._fs.write({key: files[key] for key in files if key.count("/") <= 1})
        self._fs.delete(old_keys - files.keys())
        self._fs.prune(_folders_of(old_keys) - _folders_of(files))


def _folders_of(keys: Iterable[str]) -> set[str]:
    """The folders within the URL that these keys lie in."""
    return {str(folder) for key in keys for folder in PurePosixPath(key).parents} - {"/"}
