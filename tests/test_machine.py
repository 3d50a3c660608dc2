import pytest

from mppca_jax import _machine

VERSIONS = {
    2: ("0::/job/step", {"job/cpu.max": "50000 100000", "job/step/memory.max": "1000000"}),
    1: (
        "4:cpu,cpuacct:/job\n3:memory:/elsewhere",
        {
            "cpu/job/cpu.cfs_quota_us": "100000",
            "cpu/job/cpu.cfs_period_us": "100000",
            "memory/memory.limit_in_bytes": "1000000",
        },
    ),
}


def limits(root, groups, files):
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (named | {"proc/self/cgroup": groups}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return _machine.count_cores(), _machine.host_memory()


@pytest.mark.parametrize("version", VERSIONS)
def test_the_limits_of_a_container_hold(version, tmp_path, monkeypatch):
    monkeypatch.setattr(_machine, "ROOT", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    cores, memory = limits(tmp_path, "", {"cpu.max": "max 100000", "memory.max": "max"})
    assert cores == 64 and memory > 10**8
    assert limits(tmp_path, *VERSIONS[version]) == (1, 10**6)
