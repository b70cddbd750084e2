"""The interface that a Zarr store and a netCDF file share."""

from abc import ABC, abstractmethod
from typing import Any

import xarray as xr

_ALWAYS_ALLOWED = 16 << 20  # bytes that any file may declare: too few to exhaust memory
_MAX_COMPRESSION = 1024  # our codecs shrink a constant array about 250-fold


class Container(ABC):
    """A group of variables on disk. Opening it reads its metadata, and no array."""

    attrs: dict[str, Any]
    # The error for a chunk that the store refused. Some stores refuse any absent file, and format 1
    # leaves out blank chunks, so it is raised only if the model then fails its checks.
    refusal: OSError | None = None

    @abstractmethod
    def check(self, names: list[str]) -> None:
        """Refuse these variables if they are stored in a way that `save` never uses."""

    @abstractmethod
    def read(self, names: list[str]) -> dict[str, xr.Variable]:
        """The variables, as they are stored. They are checked first."""

    @abstractmethod
    def others(self, names: list[str]) -> set[str]:
        """The names of all else that it holds, apart from attributes."""

    @abstractmethod
    def attributes(self, name: str) -> list[tuple[str, Any]]:
        """The attributes of a variable, or of the group if `name` is empty, from every copy."""

    @abstractmethod
    def close(self) -> None:
        """Close the file."""


def check_size(declared: int, stored: int, what: str) -> None:
    """Refuse to allocate far more memory than the bytes in a file could fill."""
    if declared > _ALWAYS_ALLOWED + _MAX_COMPRESSION * stored:
        raise ValueError(f"it declares {declared:,} bytes of {what}, but holds only {stored:,}")
