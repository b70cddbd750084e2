"""Saved models. docs/format.md describes the files."""

import os

from xsupcp.record import Record
from xsupcp.storage import files, schema
from xsupcp.storage.files import FORMAT_VERSION

__all__ = ["FORMAT_VERSION", "load", "save"]


def save(record: Record, path: str | os.PathLike[str], overwrite: bool) -> None:
    files.write(schema.to_dataset(record), path, overwrite)


def load(path: str | os.PathLike[str]) -> Record:
    dataset = files.read(path)
    with files.as_damage(path):
        return schema.from_dataset(dataset)
