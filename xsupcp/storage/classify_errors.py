"""What a filesystem's error means: absence, a refusal, an outage, or something unclear.

The error's type does not tell. fsspec turns any failure of HTTP or FTP into a FileNotFoundError,
and other stores have errors of their own for an absent file.
"""

import errno
import ftplib
import re
import socket
from collections.abc import Iterator

from xsupcp.storage.errors import RemoteError, UnclearError

_OUTAGES = (ConnectionError, EOFError, TimeoutError, socket.gaierror)
_ABSENT = re.compile(r"no such (file|dir)|not found|not exist|cannot find", re.I)
_REFUSED = re.compile(r"^53[02]|denied|privilege|permission|forbidden", re.I)


def classify_error(
    error: BaseException, earlier: BaseException | None
) -> tuple[type[Exception], str]:
    """The kind of error to raise, and a description of the cause, which may hold secrets.

    `earlier` is the error that was being handled before the request, and so did not cause it.
    """
    for cause in _causes(error, earlier):
        if kind := _classify_one(cause):
            return kind, _describe(cause if isinstance(error, FileNotFoundError) else error)
    kind = FileNotFoundError if isinstance(error, FileNotFoundError) else UnclearError
    return kind, _describe(error)


def _causes(error: BaseException | None, earlier: BaseException | None) -> Iterator[BaseException]:
    seen = {id(earlier)}
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ if error.__suppress_context__ else error.__context__


def _classify_one(error: BaseException) -> type[Exception] | None:
    """The kind of error that this one stands for, or None if its cause must decide."""
    if isinstance(error, FileNotFoundError):
        return None
    if isinstance(error, ImportError):
        return ImportError
    if status := _status(error):
        if status in (404, 410):
            return FileNotFoundError
        if status in (401, 403, 407):
            return PermissionError
        return RemoteError if status >= 500 or status in (408, 429) else UnclearError
    if isinstance(error, ftplib.Error):
        # FTP has one code, 550, for both absence and refusal.
        if _ABSENT.search(str(error)):
            return FileNotFoundError
        if _REFUSED.search(str(error)):
            return PermissionError
        return UnclearError if isinstance(error, ftplib.error_perm) else RemoteError
    if isinstance(error, PermissionError):
        return PermissionError
    if isinstance(error, OSError) and error.errno in (errno.ENOENT, errno.ENOTDIR):
        return FileNotFoundError
    # aiohttp, which is optional, has many more: a bad certificate, a loop of redirects, ...
    is_outage = isinstance(error, _OUTAGES) or type(error).__module__.startswith("aiohttp")
    return RemoteError if is_outage else None


def _status(error: BaseException) -> int | None:
    """The HTTP status, where aiohttp, requests, Azure or Google keep it."""
    for holder in (error, getattr(error, "response", None)):
        for name in ("status", "status_code", "code"):
            if isinstance(value := getattr(holder, name, None), int) and 400 <= value < 600:
                return value
    return None


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
