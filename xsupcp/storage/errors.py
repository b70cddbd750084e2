"""The errors that storage tells apart."""


class OccupiedPathError(FileExistsError, ValueError):
    """A save may not replace what is there. A ValueError too, like any other bad argument."""


class RemoteError(OSError):
    """A request to a remote filesystem failed."""


class UnclearError(RemoteError):
    """A request failed with a store-specific error, which may or may not mean a missing file."""


# After these the store is still up, so another kind of request may still get the answer.
REFUSALS = (PermissionError, UnclearError)
# These say nothing about a file's content, so they are never reported as damage.
SYSTEM_ERRORS = (ImportError, MemoryError, PermissionError, RemoteError)
