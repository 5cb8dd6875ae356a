"""How much memory and scratch disk this process may use."""

import math
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

FREE_MEMORY_SHARE = 0.8

_SYSTEM = Path("/")
# For each version of cgroups: a group's limits, its usage, and the part of that which is idle file cache.
_CGROUP_FILES = {
    "cgroup2": (("memory.max", "memory.high"), "memory.current", "inactive_file active_file"),
    "cgroup": (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_inactive_file total_active_file"),
}

_process_limit, _jobs_at_once = math.inf, 1


def allowed_memory(limit: int | None) -> int:
    """The user's limit in bytes, or else most of what is free. Never so much that the process is killed."""
    wanted = limit or FREE_MEMORY_SHARE * psutil.virtual_memory().available / _jobs_at_once
    own = psutil.Process().memory_info().rss
    room = min([_process_limit - own, *_cgroup_rooms(own)]) / _jobs_at_once
    return max(int(min(wanted, FREE_MEMORY_SHARE * room)), 1)


def limit_process(size: int | None, jobs_at_once: int) -> None:
    """Tell of a supervisor that kills this process beyond `size` bytes, and of the jobs that share them."""
    global _process_limit, _jobs_at_once
    _process_limit, _jobs_at_once = size or math.inf, jobs_at_once


def free_scratch() -> int:
    return shutil.disk_usage(tempfile.gettempdir()).free


def format_bytes(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.{0 if size >= 1e7 else 1}f} MB"


def _cgroup_rooms(own: int) -> Iterator[int]:
    """What each limit leaves. Slurm and Kubernetes set theirs on a group above the process's own."""
    for version, group in _cgroups():
        limits, usage, cache = _CGROUP_FILES[version]
        held = 0  # by all the group's processes, less the file cache, which is given back on demand
        with suppress(OSError, ValueError):
            counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
            held = int((group / usage).read_text()) - sum(int(counts.get(key, 0)) for key in cache.split())
        for name in limits:
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int((group / name).read_text()) - max(held, own)


def _cgroups() -> Iterator[tuple[str, Path]]:
    """The folders of this process's memory groups, and of all those above them."""
    try:
        memberships = (_SYSTEM / "proc/self/cgroup").read_text(errors="replace").splitlines()
        mounts = (_SYSTEM / "proc/self/mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return
    own = {}
    for _, controllers, path in (line.split(":", 2) for line in memberships if line.count(":") >= 2):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for fields in (line.split() for line in mounts if " - cgroup" in line):
        root, place, version = fields[3], fields[4], fields[fields.index("-") + 1]
        if version in own and (version == "cgroup2" or "memory" in fields[-1].split(",")):
            # A container sees its own group as the top, under a name that may be the host's.
            below = own[version].relative_to(root if own[version].is_relative_to(root) else own[version])
            yield from ((version, _SYSTEM / place.lstrip("/") / step) for step in (below, *below.parents))
