"""The requests that storage makes of fsspec, with errors that hold no secret.

A file is named by a key, which is appended to the URL: "" is the URL itself, "/a/b" lies within it,
and ".x" beside it.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import fsspec

from xsupcp.storage.errors import RemoteError
from xsupcp.storage.redaction import scrubbed, shown

T = TypeVar("T")

FOLDER = -1  # in the place of a size
_AT_ONCE = 16
# These need no folders, and asking for one can create a bucket.
_FLAT = {"abfs", "abfss", "az", "gcs", "gs", "memory", "oss", "s3", "s3a"}


class Filesystem:
    """What lies at one URL and around it."""

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        self._url, self._options = url, options
        self.protocol = url.split("://")[0]
        self._fs, root = self._call("open", lambda: fsspec.url_to_fs(url, **options))
        self._root = root.rstrip("/")

    def forget(self) -> None:
        """Drop the listings that fsspec keeps. Instances are shared, and others write too."""
        self._call("list", self._fs.invalidate_cache)

    def size(self, key: str) -> int | None:
        """A file's bytes, `FOLDER` or None. `fs.exists` would take any failure for absence."""
        with suppress(FileNotFoundError):
            return _size(self._call("read", self._fs.info, self._root + key))
        return None

    def listing(self, key: str) -> dict[str, int]:
        """The size of each entry of a folder, by name."""
        folder, found = self._root + key, []
        with suppress(FileNotFoundError):
            found = self._call("list", self._fs.ls, folder, detail=True)
        return {
            PurePosixPath(each["name"]).name: _size(each)
            for each in found
            if each["name"].strip("/") != folder.strip("/")  # the placeholder of the folder itself
        }

    def read(self, key: str, count: int | None = None) -> bytes:
        """A file's bytes, or the first `count` of them."""
        part = {} if count is None else {"start": 0, "end": count}
        return self._call("read", self._fs.cat_file, self._root + key, **part)

    def download(self, key: str, to: Path) -> None:
        self._call("read", self._fs.get_file, self._root + key, str(to))

    def write(self, files: Mapping[str, bytes]) -> None:
        paths = {self._root + key: content for key, content in files.items()}
        if self.protocol not in _FLAT:
            for folder in sorted({path.rpartition("/")[0] for path in paths} - {""}):
                self._call("write", self._fs.makedirs, folder, exist_ok=True)
        self.each(lambda path: self._call("write", self._fs.pipe_file, path, paths[path]), paths)

    def delete(self, keys: Iterable[str]) -> None:
        """Delete those of the files that are there. `fs.rm` would take a name for a pattern."""

        def delete(key: str) -> None:
            with suppress(FileNotFoundError):
                self._call("delete at", self._fs.rm_file, self._root + key)

        self.each(delete, sorted(keys))

    def prune(self, folders: Iterable[str]) -> None:
        """Remove those of the folders that are empty, the innermost first."""
        for key in sorted(folders, reverse=True):
            self.forget()
            if self.size(key) == FOLDER and not self.listing(key):
                # S3 refuses to for a placeholder, and an empty folder does no harm.
                with suppress(OSError):
                    self._call("delete at", self._fs.rmdir, self._root + key)

    def each(self, request: Callable[[str], T], keys: Iterable[str]) -> list[T]:
        """Make a request for each key. None is still under way when this returns or fails."""
        if not self._fs.async_impl:  # Its one connection may not be safe in threads.
            return list(map(request, keys))
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            return list(pool.map(request, keys))

    def _call(self, verb: str, method: Callable[..., T], *args: Any, **kwargs: Any) -> T:
        try:
            return method(*args, **kwargs)
        except MemoryError:
            raise
        except Exception as error:
            kinds = FileNotFoundError, PermissionError, ImportError
            kind = next((each for each in kinds if isinstance(error, each)), RemoteError)
            cause = scrubbed(f"{type(error).__name__}: {error}", self._url, self._options)
        # Outside the handler, so that the original is not even its context.
        raise kind(f"Cannot {verb} '{shown(self._url)}' ({cause}).")


def folders_of(keys: Iterable[str]) -> set[str]:
    """The folders within the URL that these keys lie in."""

    def parents(key: str) -> Iterator[str]:
        while key := key.rpartition("/")[0]:
            yield key

    return {folder for key in keys for folder in parents(key)}


def _size(info: Mapping[str, Any]) -> int:
    return FOLDER if info["type"] == "directory" else info.get("size") or 0
