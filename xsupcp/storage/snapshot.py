"""What a URL holds as of its last finished write, read as if it were a local path."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

from xsupcp.storage.filesystem import FOLDER, Filesystem
from xsupcp.storage.undo import BESIDE, WITHIN, Undo

# Nothing is written there, and a suffix would break the signature of a URL.
READ_ONLY = ("http", "https")


class Snapshot:
    """The files at a URL, with an unfinished write undone. Each is fetched only when asked for."""

    def __init__(self, fs: Filesystem) -> None:
        fs.forget()
        self.fs, self._size = fs, fs.size("")
        self._listings: dict[str, dict[str, int]] = {}
        self._fetched: dict[str, bytes] = {}
        self.undo_key: str | None = None  # of a file that is there, whole or not
        if self._size == FOLDER:
            self._listings[""] = fs.listing("")
            if self._listings[""].pop(WITHIN[1:], None) is not None:
                self.undo_key = WITHIN
        elif fs.protocol not in READ_ONLY and fs.size(BESIDE) is not None:
            self.undo_key = BESIDE
        self.undo = Undo.of(fs.read(self.undo_key), self.undo_key) if self.undo_key else None
        self.kept, added = self.undo or ({}, [])
        self._added = set(added)

    def size(self, key: str) -> int | None:
        """A file's bytes, `FOLDER` or None."""
        if key in self.kept:
            return len(self.kept[key])
        if not key:
            return None if key in self._added else self._size
        folder, _, name = key.rpartition("/")
        return self.listing(folder).get(name) if self.size(folder) == FOLDER else None

    def listing(self, folder: str) -> dict[str, int]:
        if folder not in self._listings:
            self._listings[folder] = self.fs.listing(folder)
        found = {
            name: size
            for name, size in self._listings[folder].items()
            if f"{folder}/{name}" not in self._added
        }
        for key, content in self.kept.items():
            if key.startswith(f"{folder}/"):
                name, within, _ = key[len(folder) + 1 :].partition("/")
                found[name] = FOLDER if within else len(content)
        return found

    def read(self, key: str, count: int | None = None) -> bytes:
        held = self.kept.get(key, self._fetched.get(key))
        return self.fs.read(key, count) if held is None else held[:count]

    def fetch(self, keys: list[str]) -> None:
        """List these folders and read these files, many at a time, and keep the answers."""
        folders = [key for key in keys if self.size(key) == FOLDER]
        files = [key for key in keys if self.size(key) not in (None, FOLDER)]
        self.fs.each(self.listing, folders)
        self._fetched.update(zip(files, self.fs.each(self.read, files), strict=True))

    def files(self) -> dict[str, bytes]:
        """Every file, by key."""
        keys, level = [], [""] if self.size("") is not None else []
        while level:
            self.fetch(level)
            keys += [key for key in level if self.size(key) != FOLDER]
            folders = [key for key in level if self.size(key) == FOLDER]
            level = [f"{folder}/{name}" for folder in folders for name in self.listing(folder)]
        return {key: self.read(key) for key in keys}


@dataclass(frozen=True)
class RemotePath:
    """As much of `Path` as the readers use, so that they make the same checks at a URL."""

    snapshot: Snapshot
    key: str = ""

    def __truediv__(self, name: str) -> "RemotePath":
        return RemotePath(self.snapshot, f"{self.key}/{name}".rstrip("/"))

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    @property
    def parent(self) -> "RemotePath":
        return RemotePath(self.snapshot, self.key.rpartition("/")[0])

    def exists(self) -> bool:
        """An empty folder is nothing: most stores have none, and a failed write can leave one."""
        return self.is_file() or (self.is_dir() and any(each.exists() for each in self.iterdir()))

    def is_dir(self) -> bool:
        return self.snapshot.size(self.key) == FOLDER

    def is_file(self) -> bool:
        return self.snapshot.size(self.key) not in (None, FOLDER)

    def is_symlink(self) -> bool:
        return False

    def resolve(self) -> "RemotePath":
        return self

    def iterdir(self) -> Iterator["RemotePath"]:
        return (self / name for name in self.snapshot.listing(self.key))

    def stat(self) -> SimpleNamespace:
        return SimpleNamespace(st_size=self.snapshot.size(self.key))

    def read_bytes(self) -> bytes:
        return self.snapshot.read(self.key)


Readable = Path | RemotePath


def prefetch(paths: Iterable[Readable]) -> None:
    """Ask together for what is about to be read, since each request takes a round trip."""
    if remote := [path for path in paths if isinstance(path, RemotePath)]:
        remote[0].snapshot.fetch([path.key for path in remote])


@contextmanager
def local_file(path: Readable, signature: bytes) -> Iterator[Path]:
    """The file itself, or a copy of it. One of another kind is not fetched."""
    if isinstance(path, Path):
        yield path
        return
    snapshot = path.snapshot
    if not snapshot.read(path.key, len(signature)).startswith(signature):
        raise ValueError("it is another kind of file")
    with tempfile.TemporaryDirectory(prefix="xsupcp-") as folder:
        copy = Path(folder, "copy")
        if path.key in snapshot.kept:
            copy.write_bytes(path.read_bytes())
        else:
            snapshot.fs.download(path.key, copy)
        yield copy
