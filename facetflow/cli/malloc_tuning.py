"""Tune the C allocator of the command's own process for a stream of tile-sized arrays."""

import ctypes
import platform

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8


def reuse_freed_memory() -> None:
    """Keep freed tiles in one heap for the next ones.

    By default glibc hands them back to the system, and faulting them in again takes a fifth of a
    cheap job's time. Other C libraries are left alone.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_ARENA_MAX, 1)
        mallopt(M_MMAP_THRESHOLD, 32 * 2**20)  # The most that glibc allows.
        mallopt(M_TRIM_THRESHOLD, 256 * 2**20)
