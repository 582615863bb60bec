"""The system calls on files that not every Unix has, each with a fallback."""

import os
from collections.abc import Sequence
from typing import Any


def read_at(descriptor: int, buffers: Sequence[Any], offset: int) -> int:
    """Fill the buffers in turn from this place in a file. Returns the bytes read, which can be fewer than asked for."""
    if hasattr(os, "preadv"):
        return os.preadv(descriptor, buffers, offset)
    done = 0
    for target in (memoryview(buffer).cast("B") for buffer in buffers):
        content = os.pread(descriptor, min(len(target), 2**30), offset + done)
        target[: len(content)] = content
        done += len(content)
        if len(content) < len(target):
            break
    return done


def write_at(descriptor: int, buffers: Sequence[Any], offset: int) -> int:
    """Write the buffers in turn at this place in a file. Returns the bytes written, which can be fewer than given."""
    if hasattr(os, "pwritev"):
        return os.pwritev(descriptor, buffers, offset)
    done = 0
    for source in (memoryview(buffer).cast("B") for buffer in buffers):
        written = os.pwrite(descriptor, source[: 2**30], offset + done)
        done += written
        if written < len(source):
            break
    return done


def drop_from_cache(descriptor: int, offset: int = 0, size: int = 0) -> None:
    """Tell the system that these bytes of a file, by default all, are not needed again. This is only a hint."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, offset, size, os.POSIX_FADV_DONTNEED)
