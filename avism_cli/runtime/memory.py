"""How much memory this process may use and has used, and the cgroups that limit it."""

import ctypes
import math
import mmap
import os
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path

from ..model.errors import AvismError
from ..model.grid import Array

# Address space that is mapped but mostly never touched: the libraries, and each thread's stack and heap.
_MAPPED, _MAPPED_PER_THREAD = 300e6, 75e6
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # as malloc.h numbers them


def drop_from_cache(descriptor: int, offset: int = 0, size: int = 0) -> None:
    """Tell the system that these bytes of a file, by default all, are not needed again. This is only a hint."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, offset, size, os.POSIX_FADV_DONTNEED)


def cgroup_folders(controller: str, root: Path = Path("/")) -> Iterator[Path]:
    """List the folders of the process's own cgroup and of all above it, in version 1 or 2. Any can set a limit."""
    try:
        memberships = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in memberships:
        if controllers == "" or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controllers and controller)
            group = Path(name.lstrip("/"))
            yield from (mount / folder for folder in (group, *group.parents))


def limit(threads: int, sharers: int = 1, root: Path = Path("/")) -> tuple[float, str]:
    """Give the tightest limit in bytes, and its name. `sharers` processes divide the node's memory and its cgroup's."""
    limits = [(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / sharers, "the machine's memory")]
    limits += [(size / sharers, "the cgroup's limit") for size in _cgroup_limits(root)]
    limits += [(size / sharers, name) for size, name in _slurm_limits()]
    for kind, name, unused in [
        (resource.RLIMIT_AS, "ulimit -v", _MAPPED + _MAPPED_PER_THREAD * threads),
        (resource.RLIMIT_DATA, "ulimit -d", 0),
    ]:
        size = resource.getrlimit(kind)[0]
        if size != resource.RLIM_INFINITY:
            limits.append((max(size - unused, 0), f"{name} of {describe(size)}"))
    return min(limits)


def holds_files_in_memory(folder: Path) -> bool:
    """Tell whether a folder lies on tmpfs, whose files count against the memory of the job that writes them."""
    existing = next(filter(Path.exists, (folder, *folder.absolute().parents)))
    device = existing.stat().st_dev
    with suppress(OSError):  # only Linux has this list
        for mount in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
            if mount.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return mount.partition(" - ")[2].split()[0] in ("tmpfs", "ramfs")
    return False


def require(needed: float, what: str, remedy: str, threads: int = 1, sharers: int = 1) -> None:
    allowed, reason = limit(threads, sharers)
    if needed > allowed:
        raise shortage(what, needed, allowed, reason, remedy)


def shortage(what: str, needed: float, allowed: float, reason: str, remedy: str) -> AvismError:
    return AvismError(
        f"{what} needs about {describe(needed, up=True)} of memory, but {reason} leaves "
        f"{describe(allowed)}; ask for more, or {remedy}"
    )


def parse_size(size: str | float) -> float:
    """Read a size in bytes from a number, or from text such as 600M, 4GB or 1.5TiB. G is 1e9, and Gi is 2^30."""
    if isinstance(size, str) and (found := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+) ?([kmgt])(i?)b?\s*", size.lower())):
        size = float(found[1]) * (1024 if found[3] else 1000) ** ("kmgt".index(found[2]) + 1)
    if isinstance(size, str) or not 0 < size < math.inf:
        raise AvismError(f"the memory budget is {size!r}; give a size with its unit, such as 600M or 4G")
    return size


def reuse_freed_blocks() -> None:
    """Have the C library keep the blocks that tasks free, since getting each back from the system means fresh pages."""
    with suppress(OSError, AttributeError):  # only glibc has these settings
        set_option = ctypes.CDLL(None).mallopt
        set_option(_MMAP_THRESHOLD, 2**23)
        set_option(_TRIM_THRESHOLD, 2**25)


def give_back(array: Array) -> None:
    """Return the pages of a contiguous part of an array that must itself live on. The part's values are lost."""
    first = -(-array.ctypes.data // mmap.PAGESIZE) * mmap.PAGESIZE
    size = (array.ctypes.data + array.nbytes - first) // mmap.PAGESIZE * mmap.PAGESIZE
    with suppress(OSError, AttributeError):
        if size > 0:
            ctypes.CDLL(None).madvise(ctypes.c_void_p(first), ctypes.c_size_t(size), mmap.MADV_DONTNEED)


def peak() -> int:
    """Give the most memory that this process has held so far, in bytes."""
    with suppress(OSError):  # getrusage would include what the parent held before it started this program
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def resident() -> int:
    """Give the memory that this process holds now, in bytes; or its peak, on a system that does not tell."""
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return peak()


def describe(size: float, up: bool = False) -> str:
    """Write a size for a message. With `up`, it is rounded up, so that asking for the stated size is enough."""
    step = 1e6 if size < 1e10 else 1e8
    size = math.ceil(size / step) * step if up else size
    return f"{size / 1e6:.0f} MB" if size < 1e10 else f"{size / 1e9:.1f} GB"


def _slurm_limits() -> Iterator[tuple[int, str]]:
    """Give what a job has asked for on this node. Without cgroups, SLURM enforces that by killing the job."""

    def number(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    cpus = number("SLURM_CPUS_ON_NODE") or number("SLURM_CPUS_PER_TASK") or 1
    for name, count in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", cpus)):
        if number(name):  # 0 stands for all of the node's memory
            yield number(name) * count * 2**20, name


def _cgroup_limits(root: Path) -> Iterator[int]:
    for folder, file in product(cgroup_folders("memory", root), ("memory.max", "memory.high", "memory.limit_in_bytes")):
        with suppress(OSError, ValueError):  # absent, or "max"
            yield int((folder / file).read_text())
