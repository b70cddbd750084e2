"""Pickles that name no private class, so that they still load after the code has moved.

Every such pickle calls ``xsupcp.model.pickling.restore``. That name must stay importable.
"""

from importlib import import_module
from typing import Any, Self, SupportsIndex

from xsupcp.storage import FORMAT_VERSION


class Picklable:
    """A class of ``xsupcp.__all__`` that pickles as its public name and a dict of its state."""

    __slots__ = ()

    def _to_state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        name = type(self).__name__
        if type(self) is not _public_class(name):  # a user's subclass
            return super().__reduce_ex__(protocol)
        return restore, (name, FORMAT_VERSION, self._to_state())


def restore(name: str, version: int, state: dict[str, Any]) -> Any:
    """The instance of the public class `name` that was pickled with this state."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This pickled {name} has format version {version}, and this xsupcp reads up to "
            f"version {FORMAT_VERSION}. Upgrade xsupcp."
        )
    return _public_class(name)._from_state(state)


def _public_class(name: str) -> Any:
    return getattr(import_module("xsupcp"), name, None)
