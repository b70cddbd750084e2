import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from tests.storage.filesystems import Faults, Folders, Locked, Unlisted

for kind in (Folders, Locked, Unlisted):
    fsspec.register_implementation(kind.protocol, kind, clobber=True)


@pytest.fixture
def bucket(monkeypatch):
    """A URL in a memory filesystem that is empty, and that no other test sees."""
    monkeypatch.setattr(MemoryFileSystem, "store", {})
    monkeypatch.setattr(MemoryFileSystem, "pseudo_dirs", [""])
    return "memory://bucket"


@pytest.fixture
def faults(monkeypatch):
    return Faults(monkeypatch)
