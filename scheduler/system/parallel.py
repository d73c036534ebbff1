"""Shares out work that mostly waits for a disk or a network."""

import threading
from collections.abc import Callable, Iterable
from itertools import islice

_AT_ONCE = 8000
_SMALLEST_SHARE = 25


def in_parallel(work: Callable[[list[bytes]], None], paths: Iterable[bytes], threads: int) -> None:
    """Give each thread a run of neighbouring paths. Raise the first failure once all have ended."""
    waiting, failures = iter(paths), []

    def do_share(share: list[bytes]) -> None:
        try:
            work(share)
        except BaseException as error:
            failures.append(error)

    while batch := list(islice(waiting, _AT_ONCE)):
        size = max(_SMALLEST_SHARE, -(-len(batch) // threads))
        shares = [batch[start : start + size] for start in range(0, len(batch), size)]
        # Not an executor, whose threads would hold up our exit if a mount hangs.
        workers = [threading.Thread(target=do_share, args=(share,), daemon=True) for share in shares]
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()
        if failures:
            raise failures[0]
