"""Keeps the C library from holding on to memory that we have freed."""

import ctypes
from contextlib import suppress

_M_MMAP_THRESHOLD = -3
_LARGE_BYTES = 1 << 20


def give_back_large_blocks() -> None:
    """Once glibc has seen a block of up to 32 MB freed, it keeps those: 50 MB for a million entries."""
    with suppress(AttributeError):  # Other C libraries lack the call.
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
