"""A file or a folder on this machine, which is written whole or not at all."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# The errors of systems that cannot fsync a folder.
_CANNOT_SYNC = (errno.EACCES, errno.EBADF, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)


class Local:
    """A path on this machine."""

    def __init__(self, path: Path) -> None:
        self._path, self.suffix = path, path.suffix

    def __str__(self) -> str:
        return str(self._path)

    def __truediv__(self, name: str) -> "Local":
        return Local(self._path / name)

    def current(self) -> Path:
        """What is there, and so what `replacing` would replace."""
        # "absent/../x" does not exist as it is spelt, yet a write to it replaces "x".
        found = Path(os.path.realpath(self._path))
        try:
            found.stat()
        except PermissionError:
            raise  # From Python 3.14, `exists` takes it for absence.
        except OSError:
            pass
        return found

    def is_folder_for(self, name: str) -> bool:
        """Whether this is a folder that holds nothing but the file `name` and its drafts."""
        found = self.current()
        return found.is_dir() and all(name in each.name for each in found.iterdir())

    def prepare(self) -> None:
        """Make the parent folder, so that an unwritable place fails early."""
        _make_folder(self.current().parent)

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """Yield a path to write a file or a folder to, and move that here on success.

        The caller checks first that what is here may be replaced. It is removed only once the new
        one is on the disk. After an error it is as it was, and nothing is left beside it. A
        symbolic link is written through.
        """
        target = self._path.resolve()
        _make_folder(target.parent)
        # Beside the target, since a rename is atomic only within one file system.
        staging = Path(tempfile.mkdtemp(prefix=f".{target.name[:40]}.", dir=target.parent))
        draft, previous = staging / "draft", staging / "previous"
        try:
            yield draft
            for each in [*(draft.rglob("*") if draft.is_dir() else ()), draft]:
                _sync(each)
            if target.exists():
                if target.is_dir() == draft.is_dir():
                    shutil.copymode(target, draft)
                if target.is_dir() or draft.is_dir():
                    # No portable call swaps two folders.
                    os.replace(target, previous)
            os.replace(draft, target)
            try:
                _sync(target.parent)
            except OSError:
                if previous.exists():
                    os.replace(target, draft)
                raise
        finally:
            if previous.exists() and not target.exists():
                # If this fails too, the staging folder stays: it holds the only copy.
                os.replace(previous, target)
            shutil.rmtree(staging, ignore_errors=True)


def _make_folder(folder: Path) -> None:
    """Make a folder and its parents, so that they outlast a loss of power."""
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for each in new:
        _sync(each.parent)


def _sync(path: Path) -> None:
    try:
        # Windows syncs only what is open for writing.
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if not (path.is_dir() and error.errno in _CANNOT_SYNC):
            raise
