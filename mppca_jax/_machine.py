"""The cores and the memory that this process may use, within a container or a batch job too."""

import contextlib
import math
import os
import platform
from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/")


def count_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [*_limits("", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([cores or 1, *(math.ceil(quota / period) for quota, period in quotas)])


def host_memory() -> int:
    """In bytes."""
    if not hasattr(os, "sysconf"):
        return 16 * 2**30
    limits = [*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *(n for (n,) in limits)])


def _limits(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for our cgroup and each above it that sets a limit.

    Version 2 has the controller "". A container sees its own group as the topmost one.
    """
    groups = {Path()}
    with contextlib.suppress(OSError, ValueError):
        for line in (ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                groups |= {own := Path(path.lstrip("/")), *own.parents}
    for group in groups:
        with contextlib.suppress(OSError, ValueError):  # no limit is "max", or -1
            folder = ROOT / "sys/fs/cgroup" / controller / group
            numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
            if min(numbers) > 0:
                yield numbers


def processor() -> str:
    """Its name, with the family and model that a virtual machine leaves out of that."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        found = {key.strip(): text.strip() for key, _, text in (x.partition(":") for x in lines)}
        return f"{found['model name']}, family {found['cpu family']}, model {found['model']}"
    except (OSError, KeyError):
        return platform.processor() or platform.machine()
