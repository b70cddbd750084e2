"""What a URL holds as of its last finished write, read as if it were a local path."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

from xsupcp.storage.errors import REFUSALS, detached
from xsupcp.storage.filesystem import FOLDER, Filesystem
from xsupcp.storage.undo import BESIDE, WITHIN, Undo

# Where a store will not say whether a folder exists, either of these files proves it.
_FOLDER_FILES = ("/.zmetadata", WITHIN)


class Snapshot:
    """The files at a URL, with an unfinished write undone. Each is fetched only when asked for.

    A store that refuses listings is asked for each file by name. Such a store often refuses absent
    files too. So a refused file counts as absent, and its error is raised only if it is read.
    """

    def __init__(self, fs: Filesystem) -> None:
        fs.forget()
        self.fs = fs
        self.refusals: dict[str, OSError] = {}
        self._sizes: dict[str, int | None] = {}
        self.previous: dict[str, bytes] = {}  # the files that an unfinished write replaced
        self._added: set[str] = set()  # the files that it added

        self._size = self._request_size("")
        is_unsure = "" in self.refusals or (fs.is_web and self._size is None)
        if is_unsure and any(self._request_size(key) is not None for key in _FOLDER_FILES):
            self._size = FOLDER
        self.undo_key = self._find_undo()  # None if there is no undo file, not even part of one
        self.undo = Undo.of(fs.read(self.undo_key), self.undo_key) if self.undo_key else None
        if self.undo is not None:
            self.previous, self._added = self.undo.previous, set(self.undo.added)
        elif self._size is None and "" in self.refusals:
            raise detached(self.refusals[""])

    def size(self, key: str) -> int | None:
        """The size in bytes, `FOLDER`, or None if it is absent or among the `refusals`."""
        if key in self.previous:
            return len(self.previous[key])
        if key in self._added:
            return None
        try:
            return self._listed_size(key)
        except REFUSALS:
            return self._request_size(key)

    def listing(self, folder: str) -> dict[str, int]:
        found = {
            name: size
            for name, size in self.fs.listing(folder).items()
            if (key := f"{folder}/{name}") not in self._added and key != WITHIN
        }
        for key, content in self.previous.items():
            if key.startswith(f"{folder}/"):
                name, within, _ = key[len(folder) + 1 :].partition("/")
                found[name] = FOLDER if within else len(content)
        return found

    def read(self, key: str, count: int | None = None) -> bytes:
        return self.previous[key][:count] if key in self.previous else self.fs.read(key, count)

    def fetch(self, keys: list[str]) -> None:
        """List these folders and read these files, many at a time, for the filesystem to keep."""

        def fetch(key: str) -> None:
            if (size := self.size(key)) == FOLDER:
                with suppress(*REFUSALS):  # It is raised again if the listing is needed.
                    self.listing(key)
            elif size is not None:
                self.read(key)

        self.fs.each(fetch, keys)

    def files(self) -> dict[str, bytes]:
        """Every file, by key."""
        keys, level = [], [""] if self.size("") is not None else []
        while level:
            self.fetch(level)
            keys += [key for key in level if self.size(key) != FOLDER]
            folders = [key for key in level if self.size(key) == FOLDER]
            level = [f"{folder}/{name}" for folder in folders for name in self.listing(folder)]
        return {key: self.read(key) for key in keys}

    def _find_undo(self) -> str | None:
        if self._size != FOLDER:
            # Not on the web, where a signed URL is valid for one file only.
            return None if self.fs.is_web or self._request_size(BESIDE) is None else BESIDE
        try:
            return WITHIN if WITHIN[1:] in self.fs.listing("") else None
        except REFUSALS:
            return None if self._request_size(WITHIN) is None else WITHIN

    def _listed_size(self, key: str) -> int | None:
        if not key:
            return self._size
        folder, _, name = key.rpartition("/")
        return self.listing(folder).get(name) if self._listed_size(folder) == FOLDER else None

    def _request_size(self, key: str) -> int | None:
        if key not in self._sizes:
            try:
                self._sizes[key] = self.fs.size(key)
            except REFUSALS as refusal:
                self._sizes[key], self.refusals[key] = None, detached(refusal)
        return self._sizes[key]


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
        try:
            return self.is_file() or (self.is_dir() and any(map(RemotePath.exists, self.iterdir())))
        except REFUSALS:
            return True  # a folder that may hold anything

    def is_dir(self) -> bool:
        return self.snapshot.size(self.key) == FOLDER

    def is_file(self) -> bool:
        return self.snapshot.size(self.key) not in (None, FOLDER)

    def is_symlink(self) -> bool:
        return False

    def iterdir(self) -> Iterator["RemotePath"]:
        return (self / name for name in self.snapshot.listing(self.key))

    def stat(self) -> SimpleNamespace:
        if (size := self.snapshot.size(self.key)) is None:
            raise detached(self.snapshot.refusals.get(self.key, FileNotFoundError(self.key)))
        return SimpleNamespace(st_size=size)

    def read_bytes(self) -> bytes:
        self.stat()  # Raises if it was refused, or added by an unfinished write.
        return self.snapshot.read(self.key)


Readable = Path | RemotePath


def prefetch(paths: Iterable[Readable]) -> None:
    """Fetch in parallel what is about to be read, since each request takes a round trip."""
    if remote := [path for path in paths if isinstance(path, RemotePath)]:
        remote[0].snapshot.fetch([path.key for path in remote])


@contextmanager
def local_file(path: Readable, signature: bytes) -> Iterator[Path]:
    """The file, or a local copy. A remote file without the signature is not fetched."""
    if isinstance(path, Path):
        yield path
        return
    snapshot = path.snapshot
    if not snapshot.read(path.key, len(signature)).startswith(signature):
        raise ValueError("it is another kind of file")
    with tempfile.TemporaryDirectory(prefix="xsupcp-") as folder:
        copy = Path(folder, "copy")
        if path.key in snapshot.previous:
            copy.write_bytes(path.read_bytes())
        else:
            snapshot.fs.download(path.key, copy)
        yield copy
