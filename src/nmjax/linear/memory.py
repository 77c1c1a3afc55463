"""The one limit on the size of matrices and their factors."""

import functools
import os
from pathlib import Path

# A stored entry takes its own 8 bytes, an index, and room for the factorisation to grow into.
BYTES_PER_ENTRY = 16
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


@functools.cache
def most_entries() -> int:
    """As many as fit in a quarter of the memory, and as SuperLU's 32-bit indices can count."""
    limits = [2**35]
    try:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError, OSError):
        limits.append(2**33)
    for file in filter(Path.is_file, map(Path, _CONTAINER_LIMITS)):
        if (text := file.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits) // 4 // BYTES_PER_ENTRY
