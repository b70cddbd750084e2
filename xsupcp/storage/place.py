"""Where a model or a checkpoint is kept, as an interface and for a local path."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from pathlib import Path

from xsupcp.storage.atomic import atomic_write, make_folder
from xsupcp.storage.snapshot import Readable


class Place(ABC):
    """The local path or the URL of one file or folder."""

    @abstractmethod
    def __str__(self) -> str:
        """Its name for messages, without secrets."""

    @abstractmethod
    def __truediv__(self, name: str) -> "Place":
        """The place of a file within it."""

    @property
    @abstractmethod
    def suffix(self) -> str:
        """The end of its name, such as ``.nc``."""

    @abstractmethod
    def current(self) -> Readable:
        """What the last finished write left there."""

    @abstractmethod
    def prepare(self) -> None:
        """Make the parent folder or try a write, so that an unwritable place fails early."""

    @abstractmethod
    def replacing(self) -> AbstractContextManager[Path]:
        """Yield a local path to write to. On success, that replaces whatever is here."""

    def is_folder_for(self, name: str) -> bool:
        """Whether this is a folder that holds nothing but the file `name` and its drafts."""
        found = self.current()
        return found.is_dir() and all(name in each.name for each in found.iterdir())


class Local(Place):
    """A path on this machine."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def __str__(self) -> str:
        return str(self._path)

    def __truediv__(self, name: str) -> "Local":
        return Local(self._path / name)

    @property
    def suffix(self) -> str:
        return self._path.suffix

    def current(self) -> Path:
        try:
            self._path.stat()
        except PermissionError:
            raise  # From Python 3.14, `exists` takes it for absence.
        except OSError:
            pass
        return self._path

    def prepare(self) -> None:
        make_folder(self._path.parent)

    def replacing(self) -> AbstractContextManager[Path]:
        return atomic_write(self._path)
