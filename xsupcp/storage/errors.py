"""The errors that storage tells apart."""


class OccupiedPathError(FileExistsError, ValueError):
    """Both what file code catches and what every other mistake of a caller raises."""


class RemoteError(OSError):
    """A request to a remote filesystem failed."""


class UnclearError(RemoteError):
    """A request failed in a way of the store's own, which may or may not mean absence."""


# The store is up, so another kind of request may still get the answer.
REFUSALS = (PermissionError, UnclearError)
# These say nothing about a file's content, so they are never reported as damage.
SYSTEM_ERRORS = (ImportError, MemoryError, PermissionError, RemoteError)
