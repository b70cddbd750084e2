"""The errors that storage tells apart, and which of them a filesystem's error stands for."""

import errno
import ftplib
import re
import socket

_OUTAGES = (ConnectionError, EOFError, TimeoutError, socket.gaierror)
_ABSENT = re.compile(r"no such (file|dir)|not found|not exist|cannot find", re.I)
_REFUSED = re.compile(r"^53[02]|denied|privilege|permission|forbidden", re.I)


class OccupiedPathError(FileExistsError, ValueError):
    """A save may not replace what is there. A ValueError too, like any other bad argument."""


class RemoteError(OSError):
    """A request to a remote filesystem failed."""


class UnclearError(RemoteError):
    """A request failed with a store-specific error, which may or may not mean a missing file."""


# After these the store is still up, so another kind of request may still get the answer.
REFUSALS = (PermissionError, UnclearError)
# These say nothing about a file's content, so they are never reported as damage.
SYSTEM_ERRORS = (ImportError, MemoryError, PermissionError, RemoteError)


def detached(error: OSError) -> OSError:
    """A copy to keep, or to raise again. A kept traceback would hold its connection open."""
    return type(error)(*error.args)  # copy.copy keeps the traceback once tblib is installed.


def classify_error(
    error: BaseException, earlier: BaseException | None
) -> tuple[type[Exception], str]:
    """The kind of error to raise, and a description of the cause, which may hold secrets.

    The error's type does not tell. fsspec turns any failure of HTTP or FTP into FileNotFoundError,
    and other stores have errors of their own for an absent file.

    `earlier` is the error that was being handled before the request, and so did not cause it.
    """
    is_not_found, seen = isinstance(error, FileNotFoundError), {id(earlier)}
    cause: BaseException | None = error
    while cause is not None and id(cause) not in seen:
        if kind := _classify_one(cause):
            return kind, _describe(cause if is_not_found else error)
        seen.add(id(cause))
        cause = cause.__cause__ if cause.__suppress_context__ else cause.__context__
    return FileNotFoundError if is_not_found else UnclearError, _describe(error)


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
