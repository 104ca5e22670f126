"""How much memory this process may use, and how much of that is taken."""

import contextlib
import functools
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_PROCESS = Path("/proc/self")
_UNKNOWN_LIMIT = 1 << 40  # on Windows: it refuses only what no machine could do


class Budget(NamedTuple):
    """In bytes. Cached files do not count as used, because the kernel gives them up."""

    limit: int
    used: int

    @property
    def free(self) -> int:
        return self.limit - self.used


class _Version(NamedTuple):
    """What a version of cgroups calls its limit file, and the used bytes in `memory.stat`."""

    limit: str
    used: tuple[str, ...]


_VERSIONS = {
    "cgroup": _Version("memory.limit_in_bytes", ("total_rss", "total_shmem")),
    "cgroup2": _Version("memory.max", ("anon", "shmem")),
}


def tightest_budget() -> Budget:
    """Of the machine, each `ulimit` and each control group, the one with the least room."""
    if sys.platform == "win32":
        return Budget(_UNKNOWN_LIMIT, 0)
    import resource

    kilobytes = _counters(_PROCESS / "status")
    resident, mapped, data = (1024 * kilobytes.get(k, 0) for k in ("RssAnon", "VmSize", "VmData"))
    budgets = [
        Budget(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resident),
        Budget(resource.getrlimit(resource.RLIMIT_AS)[0], mapped),
        Budget(resource.getrlimit(resource.RLIMIT_DATA)[0], data),
    ]
    for folder, version in _control_groups(_PROCESS):
        with contextlib.suppress(OSError, ValueError):  # no file, or "max": no limit here
            limit = int((folder / version.limit).read_text())
            if limit < budgets[0].limit:
                counters = _counters(folder / "memory.stat")  # of all the group's processes
                used = sum(counters.get(name, 0) for name in version.used)
                budgets.append(Budget(limit, max(used, resident)))
    return min((budget for budget in budgets if budget.limit > 0), key=lambda budget: budget.free)


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:  # not Linux, or hidden by a sandbox
        return ""


def _counters(file: Path) -> dict[str, int]:
    return {name: int(n) for name, n in re.findall(r"^(\w+):?[ \t]+(\d+)", _text(file), re.M)}


@functools.cache
def _control_groups(process: Path) -> list[tuple[Path, _Version]]:
    """The process's groups and all above them: Slurm and systemd set the limit further up."""
    paths = {}
    for controllers, path in re.findall(r"^\d+:([^:]*):(.*)", _text(process / "cgroup"), re.M):
        if not controllers or "memory" in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = Path(path)
    groups = []
    for kind, root, point in _memory_mounts(process):
        # A container mounts only its own part of the tree, which may be all that it can name.
        path = paths.get(kind, root)
        below = path.relative_to(root) if path.is_relative_to(root) else Path()
        groups += [(point / part, _VERSIONS[kind]) for part in (below, *below.parents)]
    return groups


def _memory_mounts(process: Path) -> Iterator[tuple[str, Path, Path]]:
    """The kind of each tree of groups, the group at its top, and where it is mounted."""
    mount = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)"
    for root, point, kind, options in re.findall(mount, _text(process / "mountinfo"), re.M):
        if kind == "cgroup2" or "memory" in options.split(","):
            yield kind, Path(root), Path(point)
