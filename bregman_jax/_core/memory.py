"""How much memory there is."""

import os
from pathlib import Path


def memory_bytes() -> float:
    """That of the machine, or of the container if it has less; infinite if unknown."""
    limits = [float("inf")]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    container_limit = Path("/sys/fs/cgroup/memory.max")
    if os.access(container_limit, os.R_OK) and container_limit.read_text().strip().isdigit():
        limits.append(int(container_limit.read_text()))
    return min(limits)


def memory_mappings() -> tuple[int, float]:
    """How many this process has, and how many it may have; 0 and infinity where there is no such limit."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n"), int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 0, float("inf")
