"""Reading exports and refreshing models take much memory for a moment, which the allocators would otherwise keep."""

import ctypes
import os
import platform

import pyarrow as pa

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8
# A forecast's arrays are smaller than this, and a refresh's largest ones are larger.
KEPT_FREE_BYTES = 2**23
_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def limit_allocators() -> None:
    """To be called before the service starts its threads."""
    # torch keeps a kernel for each size of array that it has seen. Those fragment the heap, by 8 MB for each refresh.
    os.environ.setdefault("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "16")
    if _GLIBC:
        # Otherwise each thread keeps what it has freed for itself.
        _GLIBC.mallopt(M_ARENA_MAX, 1)
        # Left alone, these two rise with the largest array that was freed.
        _GLIBC.mallopt(M_MMAP_THRESHOLD, KEPT_FREE_BYTES)
        _GLIBC.mallopt(M_TRIM_THRESHOLD, KEPT_FREE_BYTES)


def release_free_memory() -> None:
    pa.default_memory_pool().release_unused()
    if _GLIBC:
        _GLIBC.malloc_trim(0)
