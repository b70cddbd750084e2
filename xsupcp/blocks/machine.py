"""How much memory this process may have."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath
from time import monotonic

from xsupcp.core.memory import count_refusal

ROOT = Path("/")


def machine_memory() -> float:
    """The bytes that the machine, its control groups and `ulimit` allow, or infinity if none says.

    It is not cached, as both the limits and the memory in use can change.
    """
    limits = [float("inf"), *_group_limits(ROOT, int(monotonic())), *_process_limits()]
    with suppress(AttributeError, OSError, ValueError):
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            limits.append(pages * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def check_room(what: str, needed: float, advice: str) -> None:
    """Refuse work that needs more bytes than `machine_memory`, before it starts."""
    if needed > (limit := machine_memory()):
        raise count_refusal(what, needed, limit, advice)


def _process_limits() -> Iterator[int]:
    """What is left of `ulimit -v` and `ulimit -d`."""
    try:
        import resource
    except ImportError:  # Windows
        return
    status = _text(ROOT / "proc/self/status")
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            used = re.search(rf"^{field}:\s*(\d+) kB", status, re.MULTILINE)
            yield max(limit - (1024 * int(used[1]) if used else 0), 0)


@lru_cache(maxsize=1)
def _group_limits(root: Path, second: int) -> list[int]:
    """The arguments renew the cache. Without it, this takes 5% of the time of a small fit."""
    found = []
    for folder in _group_folders():
        for name in ("memory.max", "memory.limit_in_bytes"):  # versions 2 and 1
            found.append(_text(folder / name).strip())
        # Version 1 also reports the limits of parent groups that a container cannot see.
        found += re.findall(r"(?m)^hierarchical_memory_limit (\d+)", _text(folder / "memory.stat"))
    return [int(value) for value in found if value.isdecimal()]


def _group_folders() -> set[Path]:
    """The folders of this process's memory groups, and of every group above them."""
    # The group that is mounted, and where. The usual places serve if there is no list of mounts.
    mounts = {("/", "/sys/fs/cgroup", "cgroup2"), ("/", "/sys/fs/cgroup/memory", "cgroup")}
    for line in _text(ROOT / "proc/self/mountinfo").splitlines():
        found = re.match(r"\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)", line)
        if found and (found[3] == "cgroup2" or "memory" in found[4].split(",")):
            mounts.add((_unescaped(found[1]), _unescaped(found[2]), found[3]))
    groups = {}
    for controllers, path in re.findall(r"(?m)^\d+:(.*?):(.*)$", _text(ROOT / "proc/self/cgroup")):
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = path
    folders = set()
    for top, point, version in mounts:
        group = PurePosixPath(groups.get(version, top))
        below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        folders |= {ROOT / point.lstrip("/") / each for each in (below, *below.parents)}
    return folders


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
