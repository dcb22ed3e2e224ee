"""The limits that a container or a batch system has put on this process."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _folders(controller: str) -> Iterator[Path]:
    """This process's group and all above it, in version 2 and in version 1; any may set a limit."""
    yield from (_MOUNT, _MOUNT / controller)
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                yield from (_MOUNT / controllers / part for part in (group, *group.parents))


def _numbers(folder: Path, *names: str) -> list[float]:
    with suppress(OSError, ValueError):  # "max" means no limit.
        return [float(word) for name in names for word in (folder / name).read_text().split()]
    return []


def memory_limit() -> float:
    """In bytes."""
    names = "memory.max", "memory.limit_in_bytes"
    limits = [n for folder in _folders("memory") for name in names for n in _numbers(folder, name)]
    return min(filter(lambda limit: limit > 0, limits), default=math.inf)


def cpu_limit() -> float:
    """In cores: the quota of processor time over its period."""
    files = ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    found = [_numbers(folder, *names) for folder in _folders("cpu") for names in files]
    return min((n[0] / n[1] for n in found if len(n) == 2 and min(n) > 0), default=math.inf)
