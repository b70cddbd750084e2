"""Where a model or a checkpoint is kept: a local path or a URL."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import fsspec

from xsupcp.storage.local import Local
from xsupcp.storage.redaction import shown
from xsupcp.storage.remote import Remote

# The two have the same methods.
Place = Local | Remote

# pathlib turns "s3://bucket" into "s3:/bucket". A single letter is a Windows drive.
_LIKE_A_URL = re.compile(r"[A-Za-z][\w+.:-]+:[/\\]|.*://")
_URL = re.compile(r"([A-Za-z][\w+.-]+)://(/*[^/].*)", re.S)
_CHAIN = re.compile(r"::(?![^/\[]*\])")  # "::", except the colons of an IPv6 address


def place_at(
    path: str | os.PathLike[str], argument: str, storage_options: Mapping[str, Any] | None
) -> Place:
    """The place that `path` names. Nothing is read. `argument` names it in errors."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{argument} must be a string or a Path, not {type(path).__name__}.")
    if not isinstance(storage_options, Mapping | None):
        raise TypeError(f"storage_options must be a dict, not {type(storage_options).__name__}.")
    url = _URL.fullmatch(path) if isinstance(path, str) else None
    if url and url[1] in ("file", "local"):
        # As fsspec reads it, so that xarray finds the same file.
        path = fsspec.get_filesystem_class("file")._strip_protocol(path)
    elif url and not _CHAIN.search(url[2]):
        _check_protocol(url[1], argument)
        return Remote(url[0], dict(storage_options or {}))
    elif path == "" or _LIKE_A_URL.match(str(path)) or _LIKE_A_URL.match(os.fsdecode(path)):
        advice = "Give a URL as a string: a Path loses one of its slashes."
        if isinstance(path, str):
            advice = "A URL is like 's3://bucket/name', and is not chained with '::'."
        raise ValueError(
            f"{argument} must be a local path or a URL, not {shown(str(path))!r}. {advice}"
        )
    if storage_options:
        raise ValueError(
            f"storage_options is for a URL, but {argument} '{path}' is local. Leave it out."
        )
    return Local(Path(path).expanduser())


def _check_protocol(protocol: str, argument: str) -> None:
    try:
        fsspec.get_filesystem_class(protocol)
    except ImportError as error:
        advice = 'the extra: pip install ".[s3]"'
        if protocol not in ("s3", "s3a"):
            advice = f"another package: {error}"
        raise ImportError(
            f"{argument} is a URL with {protocol}://, which needs {advice}"
        ) from error
    except ValueError:
        raise ValueError(
            f"{argument} has the protocol {protocol!r}, which fsspec does not know. "
            "fsspec.available_protocols() lists those that it does."
        ) from None
