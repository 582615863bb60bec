"""What not every Unix has: hints to the page cache, and cgroups."""

import os
from collections.abc import Iterator
from pathlib import Path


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
            mount, group = root / "sys/fs/cgroup" / (controllers and controller), Path(name.lstrip("/"))
            yield from (mount / folder for folder in (group, *group.parents))
