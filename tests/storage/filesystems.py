"""Filesystems that behave as remote ones can: they fail, cut writes short, and cache listings."""

from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem


class Killed(BaseException):
    """Stands for the end of the process: no handler of errors catches it."""


class Faults:
    """Counts writes and deletes, and fails one of them halfway."""

    def __init__(self, monkeypatch):
        self.arm(None)
        for kind in (MemoryFileSystem, Folders):
            monkeypatch.setattr(kind, "pipe_file", self._write(kind.pipe_file))
            monkeypatch.setattr(kind, "rm_file", self._delete(kind.rm_file))

    def arm(self, step, error=Killed):
        self.steps, self._step, self._error = 0, step, error

    def _is_due(self):
        self.steps += 1
        return self.steps - 1 == self._step

    def _write(self, real):
        def pipe_file(fs, path, value):
            if self._is_due():
                real(fs, path, value[: len(value) // 2])
                raise self._error("write")
            real(fs, path, value)

        return pipe_file

    def _delete(self, real):
        def rm_file(fs, path):
            if self._is_due():
                raise self._error("delete")
            real(fs, path)

        return rm_file


class Folders(LocalFileSystem):
    """As SFTP is: a file needs its folder, and an empty folder stays."""

    protocol = "folders"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(str(path).removeprefix("folders://"))


class Locked(MemoryFileSystem):
    """Refuses every write, and quotes all that it was given."""

    protocol = "locked"

    def pipe_file(self, path, value):
        raise PermissionError(f"{path} with {self.storage_options}")


class Unlisted(MemoryFileSystem):
    """As S3 is without ListBucket: it lists nothing, and refuses to say that a file is absent."""

    protocol = "unlisted"

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("unlisted://"))

    def ls(self, path, **options):
        raise PermissionError("Access Denied")

    def info(self, path, **options):
        return super().info(self._granted(path))

    def cat_file(self, path, **options):
        return super().cat_file(self._granted(path), **options)

    def _granted(self, path):
        if self._strip_protocol(path) not in self.store:
            raise PermissionError("Access Denied")
        return path
