import pytest

from xsupcp.blocks import machine
from xsupcp.blocks.machine import machine_memory

resource = pytest.importorskip("resource")

MIB = 1 << 20
V1 = "36 32 0:33 {} /sys/fs/cgroup/memory rw,relatime - cgroup cgroup rw,memory\n"
V2 = "42 32 0:39 / {} rw,relatime shared:9 - cgroup2 cgroup2 rw\n"
GROUPS = {
    "2, limited above": {
        "proc/self/cgroup": "0::/jobs/7/step\n",
        "proc/self/mountinfo": V2.format("/sys/fs/cgroup"),
        "sys/fs/cgroup/jobs/7/step/memory.max": "max\n",
        "sys/fs/cgroup/jobs/7/memory.max": 64 * MIB,
        "sys/fs/cgroup/jobs/memory.max": 99 * MIB,
        "sys/fs/cgroup/jobs/8/memory.max": MIB,
    },
    "2, mounted elsewhere": {
        "proc/self/cgroup": "0::/job\n",
        "proc/self/mountinfo": V2.format(r"/my\040groups"),
        "my groups/job/memory.max": 64 * MIB,
    },
    "2, without proc": {"sys/fs/cgroup/memory.max": 64 * MIB},
    "1, nested": {
        "proc/self/cgroup": "5:cpu:/other\n4:memory:/jobs/7\n0::/\n",
        "proc/self/mountinfo": V1.format("/"),
        "sys/fs/cgroup/memory/memory.limit_in_bytes": 2**63 - 4096,
        "sys/fs/cgroup/memory/jobs/7/memory.limit_in_bytes": 64 * MIB,
        "sys/fs/cgroup/memory/other/memory.limit_in_bytes": MIB,
    },
    "1, within a container": {
        "proc/self/cgroup": "4:memory:/docker/abc/job\n",
        "proc/self/mountinfo": V1.format("/docker/abc"),
        "sys/fs/cgroup/memory/job/memory.limit_in_bytes": 64 * MIB,
    },
    "1, limited out of sight": {
        "sys/fs/cgroup/memory/memory.stat": f"cache 5\nhierarchical_memory_limit {64 * MIB}\n",
    },
}


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "ROOT", tmp_path)

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(text))

    return write


@pytest.mark.parametrize("version", GROUPS)
def test_control_groups(version, write):
    for name, text in GROUPS[version].items():
        write(name, text)
    assert machine_memory() == 64 * MIB


@pytest.mark.parametrize(("name", "left"), [("RLIMIT_AS", 70), ("RLIMIT_DATA", 90)])
def test_a_ulimit_counts_less_what_is_mapped_now(name, left, write, monkeypatch):
    limits, none = {getattr(resource, name): 100 * MIB}, resource.RLIM_INFINITY
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, none), none))
    write("proc/self/status", "VmPeak:\t 99999 kB\nVmSize:\t 30720 kB\nVmData:\t 10240 kB\n")
    assert machine_memory() == left * MIB
    write("proc/self/status", "VmSize:\t 999999 kB\nVmData:\t 999999 kB\n")
    assert machine_memory() == 0
