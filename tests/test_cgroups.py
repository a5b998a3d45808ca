"""Control groups as the kernel shows them, in a folder that stands for the root."""

import math

import pytest

from islandpf import cgroups, machine

V2 = "30 23 0:26 {} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "33 32 0:30 {0} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "35 32 0:32 {0} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "36 32 0:33 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
)
CASES = {
    "a step of a SLURM job, limited further up": (
        ("0::/slurm/job_7/step_0\n", V2.format("/")),
        {
            "slurm/job_7/cpu.max": "150000 100000",
            "slurm/job_7/memory.max": "1000",
            "slurm/job_7/memory.current": "700",
            "slurm/job_7/memory.stat": "anon 500\nactive_file 50\ninactive_file 150",
            "slurm/job_7/step_0/cpu.max": "max 100000",
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_7/step_0/memory.current": "100",
            "slurm/job_8/cpu.max": "1000 100000",
        },
        (1.5, 450),
    ),
    "a service of systemd": (
        ("0::/a.service\n", V2.format("/")),
        {"a.service/memory.high": "600", "a.service/memory.max": "900", "a.service/memory.current": "100"},
        (math.inf, 500),
    ),
    "a container under version 1": (
        ("4:memory:/docker/c0ffee\n3:cpuset:/\n2:cpu,cpuacct:/docker/c0ffee\n0::/\n", V1.format("/docker/c0ffee")),
        {
            "cpu,cpuacct/cpu.cfs_quota_us": "50000",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            "memory/memory.limit_in_bytes": "2000",
            "memory/memory.usage_in_bytes": "1500",
            "memory/memory.stat": "inactive_file 1\ntotal_inactive_file 200",
        },
        (0.5, 700),
    ),
    "no quota under version 1": (
        ("2:cpu,cpuacct:/\n", V1.format("/")),
        {"cpu,cpuacct/cpu.cfs_quota_us": "-1", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
        (math.inf, math.inf),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_tightest_limit_above_the_process_is_found(case, tmp_path):
    (membership, mounts), files, expected = CASES[case]
    files = {f"sys/fs/cgroup/{name}": text + "\n" for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership, "proc/self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (cgroups.processors(tmp_path).amount, cgroups.memory(tmp_path).amount) == expected


def test_a_system_without_them_has_no_limits(tmp_path):
    assert cgroups.processors(tmp_path) == cgroups.memory(tmp_path) == (math.inf, "")


def test_the_machine_goes_by_them_and_a_group_is_a_pool_of_its_own(monkeypatch):
    whole = machine.pools()
    monkeypatch.setattr(machine, "_quota", lambda: cgroups.Limit(0.5, "mine"))
    monkeypatch.setattr(cgroups, "memory", lambda: cgroups.Limit(700, "mine"))
    assert (machine.cores(), machine.memory()) == (1, 700)
    assert not set(whole) & set(machine.pools())
