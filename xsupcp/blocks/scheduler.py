"""Finding the active Dask scheduler, and running work on it with the right settings."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from operator import call
from pickle import PickleBuffer
from threading import Lock
from typing import Any, TypeVar
from uuid import uuid4

import cloudpickle
import dask
from dask.base import get_scheduler
from dask.local import get_sync
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from threadpoolctl import ThreadpoolController

__all__ = ["active_client", "computing", "n_threads", "parse_bytes", "run_tasks", "serial_blas"]

T = TypeVar("T")

# Submit at least this many tasks at once: an adaptive cluster grows only if some have to wait.
LEAST_ON_CLUSTER = 32
_GRAPH_WARNING = "distributed.admin.large-graph-warning-threshold"


def active_client() -> Any:
    """The distributed client that runs graphs, or None."""
    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "nthreads") else None


def n_threads() -> int:
    """How many tasks the active scheduler runs at once."""
    if (client := active_client()) is not None:
        return max(sum(client.nthreads().values()), 1)
    if get_scheduler() is get_sync:
        return 1
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread."""
    with ExitStack() as stack:
        # Only the thread that limited BLAS can undo that, so the first to come does both.
        if _BLAS_LOCK.acquire(blocking=False):
            stack.callback(_BLAS_LOCK.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield


@contextmanager
def computing(n_chunks: int, sent_bytes: int) -> Iterator[None]:
    """The settings for one graph, which carries `sent_bytes` of probe and covariates."""
    with ExitStack() as stack:
        if n_chunks > 1 and get_scheduler() is not get_sync:
            stack.enter_context(serial_blas())  # Dask's threads already fill the cores.
        if active_client() is not None:
            stack.enter_context(_GRAPH_LIMIT.raised_by(sent_bytes))
        yield


def run_tasks(function: Callable[[Any, Any], T], shared: Any, items: Sequence[Any]) -> Iterator[T]:
    """`function(shared, item)` for each item, on the active scheduler, a wave at a time."""
    if len(items) < 2:
        yield from (function(shared, item) for item in items)
        return
    # Dask would search a tuple or a dataclass for collections, and hash its arrays.
    name, least = f"supcp-shared-{uuid4().hex}", 1
    held = dask.delayed(partial(function, shared), name=name, traverse=False)
    if (client := active_client()) is not None:
        # It travels once. Unlike scattered data, it stays on the scheduler if its worker is lost.
        with computing(0, _pickled_bytes(shared)):
            held, least = client.persist(held), LEAST_ON_CLUSTER
    done = 0
    while done < len(items):
        wave = [dask.delayed(call)(held, item) for item in items[done:][: max(n_threads(), least)]]
        with computing(len(wave), 0):
            results = dask.compute(*wave)
        done += len(wave)
        yield from results


def _pickled_bytes(value: Any) -> int:
    """The size of a value's pickle, found without copying its arrays."""
    buffers: list[PickleBuffer] = []
    rest = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(rest) + sum(each.raw().nbytes for each in buffers)


class _GraphWarningLimit:
    """Raises the size at which Dask warns of a graph. The last thread to leave puts it back.

    The warning is meant for data put in a graph by mistake, and still catches that.
    """

    def __init__(self) -> None:
        self._lock, self._undo = Lock(), ExitStack()
        self._holders = self._bytes = 0

    @contextmanager
    def raised_by(self, count: int) -> Iterator[None]:
        with self._lock:
            if count > self._bytes:
                limit = parse_bytes(dask.config.get(_GRAPH_WARNING)) + count - self._bytes
                self._undo.enter_context(dask.config.set({_GRAPH_WARNING: limit}))
                self._bytes = count
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._bytes = 0
                    self._undo.close()


_BLAS_LOCK = Lock()
_GRAPH_LIMIT = _GraphWarningLimit()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
