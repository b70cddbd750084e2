"""Saved models. docs/format.md describes the files."""

import os
from collections.abc import Mapping
from typing import Any

from xsupcp.record import Record
from xsupcp.storage import files, schema
from xsupcp.storage.files import FORMAT_VERSION
from xsupcp.storage.paths import locate

__all__ = ["FORMAT_VERSION", "load", "save"]


def save(
    record: Record,
    path: str | os.PathLike[str],
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
) -> None:
    place = locate(path, "path", storage_options)
    files.write(schema.to_dataset(record), place, overwrite)


def load(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None) -> Record:
    return files.read(locate(path, "path", storage_options))
