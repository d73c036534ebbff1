"""Shares out work that mostly waits for a disk, a network or another process."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TypeVar

T = TypeVar("T")

_AT_ONCE = 8000
_SMALLEST_SHARE = 25


def in_parallel(work: Callable[[T], None], shares: Iterable[T], threads: int) -> None:
    """Raise the first failure, once what was under way has ended."""
    waiting, turn = iter(shares), threading.Lock()
    failures: list[BaseException] = []

    def take_shares() -> None:
        try:
            while not failures:
                with turn:
                    share = next(waiting, None)
                if share is None:
                    return
                work(share)
        except BaseException as error:
            failures.append(error)

    # Not an executor, whose threads would hold up our exit if a mount hangs.
    helpers = [threading.Thread(target=take_shares, daemon=True) for _ in range(threads - 1)]
    for helper in helpers:
        helper.start()
    take_shares()
    for helper in helpers:
        helper.join()
    if failures:
        raise failures[0]


def in_parallel_if_waiting(work: Callable[[T], None], shares: Iterable[T], threads: int) -> None:
    """Threads join in only once a share has mostly waited. Otherwise they would just fight over the GIL."""
    remaining = iter(shares)
    for share in remaining:
        began_s, began_cpu_s = time.monotonic(), time.thread_time()
        work(share)
        if time.monotonic() - began_s > 2 * (time.thread_time() - began_cpu_s):
            in_parallel(work, remaining, threads)


def shares_of(paths: Iterable[bytes], threads: int) -> Iterator[list[bytes]]:
    """Runs of neighbouring paths, enough of them to keep that many threads busy."""
    waiting = iter(paths)
    while batch := list(islice(waiting, _AT_ONCE)):
        size = max(_SMALLEST_SHARE, -(-len(batch) // threads))
        yield from (batch[start : start + size] for start in range(0, len(batch), size))
