"""Getting on with the active Dask scheduler, and with the machine."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

import dask
from dask.base import get_scheduler
from dask.local import get_sync
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from threadpoolctl import ThreadpoolController

__all__ = ["computing", "machine_memory", "n_threads", "parse_bytes"]

_GRAPH_WARNING = "distributed.admin.large-graph-warning-threshold"
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def n_threads() -> int:
    """How many tasks the active scheduler runs at once."""
    get = get_scheduler()
    if hasattr(client := getattr(get, "__self__", None), "nthreads"):
        return max(sum(client.nthreads().values()), 1)  # type: ignore[union-attr]
    return 1 if get is get_sync else int(dask.config.get("num_workers", None) or CPU_COUNT)


@contextmanager
def computing(n_tasks: int, sent_bytes: int) -> Iterator[None]:
    """The settings for one graph, which carries `sent_bytes` of probe and covariates."""
    with ExitStack() as stack:
        if n_tasks > 1 and get_scheduler() is not get_sync:
            # Dask's threads already fill the cores.
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        # The warning is meant for data put in a graph by mistake, and still catches that.
        if (limit := dask.config.get(_GRAPH_WARNING, None)) is not None:
            stack.enter_context(dask.config.set({_GRAPH_WARNING: parse_bytes(limit) + sent_bytes}))
        yield


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def machine_memory() -> float:
    """The bytes of memory of this machine or container, or infinity if it does not say."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
