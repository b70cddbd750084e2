"""The requests that storage makes of fsspec, with errors that hold no secret.

A file is named by a key, which is appended to the URL: "" is the URL itself, "/a/b" lies within it,
and ".x" beside it.
"""

import sys
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import fsspec

from xsupcp.storage.errors import REFUSALS, RemoteError, UnclearError, classify_error, detached
from xsupcp.storage.redaction import scrubbed, shown

T = TypeVar("T")

FOLDER = -1  # the size that is reported for a folder
_PARALLEL_REQUESTS = 16  # bounds the threads and the open connections
# These protocols need no folders, and asking for one can create a bucket.
_WITHOUT_FOLDERS = {"abfs", "abfss", "az", "gcs", "gs", "memory", "oss", "s3", "s3a"}
# These keep one connection open. A request that breaks off leaves it unusable.
_SINGLE_CONNECTION = {"ftp", "sftp", "ssh"}
_WEB = {"http", "https"}


class Filesystem:
    """Requests for the files at, within and beside one URL.

    Listings and whole files are kept until `forget`, so each is asked for once.
    """

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        self._url, self._options = url, options
        self.protocol = url.split("://")[0]
        self.is_web = self.protocol in _WEB  # The web has no writes and no listings.
        self._opened: Any = None
        self._root, self._query = self._open().rstrip("/"), ""
        if self.is_web:
            address, mark, query = url.partition("?")
            self._root, self._query = address, mark + query
        self._listings: dict[str, dict[str, int] | OSError] = {}  # or the refusal to list
        self._contents: dict[str, bytes] = {}

    def forget(self) -> None:
        """Drop what was kept, here and by fsspec. Another process may have written since."""
        self._listings, self._contents = {}, {}
        self._call("list", self._fs.invalidate_cache)

    def size(self, key: str) -> int | None:
        """The size in bytes, `FOLDER` or None. `fs.exists` would take any failure for absence."""
        return self._size_on_web(key) if self.is_web else self._size_in_store(key)

    def listing(self, key: str) -> dict[str, int]:
        """The size of each entry of a folder, by name."""
        if self.is_web:
            raise UnclearError(f"Cannot list '{shown(self._url)}': it is a web page.")
        return self._listing(self._path(key))

    def read(self, key: str, count: int | None = None) -> bytes:
        """A file's bytes, or the first `count` of them."""
        path = self._path(key)
        if (content := self._contents.get(path)) is None:
            if count is not None:
                return self._call("read", self._fs.cat_file, path, start=0, end=count)
            content = self._contents[path] = self._call("read", self._fs.cat_file, path)
        return content[:count]

    def download(self, key: str, to: Path) -> None:
        if (path := self._path(key)) in self._contents:
            to.write_bytes(self._contents[path])
        else:
            self._call("read", self._fs.get_file, path, str(to))

    def write(self, files: Mapping[str, bytes]) -> None:
        paths = {self._path(key): content for key, content in files.items()}
        if self.protocol not in _WITHOUT_FOLDERS:
            for folder in sorted({path.rpartition("/")[0] for path in paths} - {""}):
                # Without a listing, FTP fails on a folder that exists. If it really is absent,
                # the write below fails.
                with suppress(UnclearError):
                    self._call("write", self._fs.makedirs, folder, exist_ok=True)
        self.each(lambda path: self._call("write", self._fs.pipe_file, path, paths[path]), paths)

    def delete(self, keys: Iterable[str]) -> None:
        """Delete those of the files that are there. `fs.rm` would take a name for a pattern."""

        def delete(key: str) -> None:
            try:
                self._call("delete at", self._fs.rm_file, self._path(key))
            except FileNotFoundError:
                pass
            except REFUSALS:
                if not self._is_absent(key):
                    raise

        self.each(delete, sorted(keys))

    def prune(self, folders: Iterable[str]) -> None:
        """Remove those of the folders that are empty, the innermost first."""
        for key in sorted(folders, reverse=True):
            self.forget()
            # S3 refuses to remove a folder's placeholder. An empty folder does no harm.
            with suppress(OSError):
                if self.size(key) == FOLDER and not self.listing(key):
                    self._call("delete at", self._fs.rmdir, self._path(key))

    def each(self, request: Callable[[str], T], keys: Iterable[str]) -> list[T]:
        """Make a request for each key. None is still under way when this returns or fails."""
        if not self._fs.async_impl:  # Its one connection may not be safe in threads.
            return list(map(request, keys))
        with ThreadPoolExecutor(_PARALLEL_REQUESTS) as pool:
            return list(pool.map(request, keys))

    def _path(self, key: str) -> str:
        return (self._root.rstrip("/") if key else self._root) + key + self._query

    def _size_in_store(self, key: str) -> int | None:
        """Look the file up, or list its folder, or read it: a store may allow only one."""
        folder, _, name = (path := self._path(key)).rpartition("/")
        try:
            try:
                return _size(self._call("read", self._fs.info, path))
            except FileNotFoundError:
                if self.protocol == "ftp":  # fsspec raises this for a refused listing too.
                    self._listing(folder or "/")
                return None
        except REFUSALS:
            if folder:
                with suppress(*REFUSALS):
                    return self._listing(folder).get(name)
            # A read that finds nothing proves no absence: the path may be a folder.
            with suppress(FileNotFoundError, *REFUSALS):
                return len(self.read(key))
            raise

    def _size_on_web(self, key: str) -> int | None:
        try:
            info = self._call("read", self._fs.info, self._path(key))
        except FileNotFoundError:
            return None
        if key:
            return info["size"] or len(self.read(key))
        # Servers show a folder as HTML. Some label every download HTML, so check the content too.
        is_page = info.get("mimetype") == "text/html" and self.read(key, 64).lstrip()[:1] == b"<"
        return FOLDER if is_page else _size(info)

    def _is_absent(self, key: str) -> bool:
        with suppress(*REFUSALS):
            self.forget()
            return self.size(key) is None
        return False

    def _listing(self, folder: str) -> dict[str, int]:
        if (known := self._listings.get(folder)) is None:
            known = self._listings[folder] = self._request_listing(folder)
        if isinstance(known, OSError):
            raise detached(known)
        return known

    def _request_listing(self, folder: str) -> dict[str, int] | OSError:
        try:
            found = self._call("list", self._fs.ls, folder, detail=True)
            if not found and self.protocol == "ftp":
                with suppress(UnclearError):  # fsspec takes a refusal for an empty folder.
                    self._call("list", self._fs.ftp.dir, folder, lambda line: None)
        except FileNotFoundError:
            return {}
        except REFUSALS as refusal:
            return detached(refusal)
        return {
            PurePosixPath(each["name"]).name: _size(each)
            for each in found
            if each["name"].strip("/") != folder.strip("/")  # the placeholder of the folder itself
        }

    @property
    def _fs(self) -> Any:
        if self._opened is None:
            self._open()
        return self._opened

    def _open(self) -> str:
        """Take the filesystem that fsspec keeps for the URL, and return the path within it."""
        self._opened, root = self._call(
            "open", lambda: fsspec.url_to_fs(self._url, **self._options)
        )
        return root

    def _disconnect(self) -> None:
        """Drop fsspec's cached connection, so that the next request opens a new one."""
        if self.protocol in _SINGLE_CONNECTION and self._opened is not None:
            self._opened.clear_instance_cache()
            self._opened = None

    def _call(self, verb: str, method: Callable[..., T], *args: Any, **kwargs: Any) -> T:
        earlier = sys.exception()
        try:
            return method(*args, **kwargs)
        except MemoryError:
            raise
        except Exception as error:
            kind, cause = classify_error(error, earlier)
        except BaseException:  # an interruption
            self._disconnect()
            raise
        if issubclass(kind, RemoteError):
            self._disconnect()
        # Raised outside the handler, so that no traceback shows the original and its secrets.
        cause = scrubbed(cause, self._url, self._options)
        raise kind(f"Cannot {verb} '{shown(self._url)}' ({cause}).")


def _size(info: Mapping[str, Any]) -> int:
    return FOLDER if info["type"] == "directory" else info.get("size") or 0
