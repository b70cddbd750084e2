"""The errors that storage tells apart."""


class OccupiedPathError(FileExistsError, ValueError):
    """Both what file code catches and what every other mistake of a caller raises."""


class RemoteError(OSError):
    """A request to a remote filesystem failed."""


# These say nothing about a file's content, so they are never reported as damage.
SYSTEM_ERRORS = (ImportError, MemoryError, PermissionError, RemoteError)
