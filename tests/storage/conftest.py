import uuid
from contextlib import suppress

import fsspec
import pytest

from tests.storage.filesystems import Faults, Folders, Locked

for kind in (Folders, Locked):
    fsspec.register_implementation(kind.protocol, kind, clobber=True)


@pytest.fixture
def bucket():
    """A URL in memory that no other test uses."""
    url = f"memory://{uuid.uuid4().hex}"
    yield url
    with suppress(FileNotFoundError):
        fsspec.filesystem("memory").rm(url, recursive=True)


@pytest.fixture
def faults(monkeypatch):
    return Faults(monkeypatch)
