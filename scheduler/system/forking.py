"""Puts a second core to work on something that Python's threads cannot share."""

import gc
import os
import pickle
import select
import signal
import struct
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from itertools import islice, pairwise
from typing import IO, NoReturn, TypeVar

from scheduler.errors import BackupdError
from scheduler.system.watchdog import StallWatchdog

T = TypeVar("T")
R = TypeVar("R")
Beat = Callable[[int], None]

_MOST_SHARES = 1024  # Their tickets must fit into a pipe.
_TICKET = struct.Struct("H")


def map_in_rounds(
    work: Callable[[Sequence[T], Beat], R],
    items: Iterable[T],
    watchdog: StallWatchdog,
    per_round: int,
    worth_sharing: int,
    kept_fds: Collection[int] = (),
) -> Iterator[R]:
    """Like `map_in_two_processes`, in bounded memory: while two run, each page that one touches is copied."""
    waiting = iter(items)
    while batch := list(islice(waiting, per_round)):
        if len(batch) < worth_sharing:
            yield work(batch, watchdog.beat)
        else:
            yield from map_in_two_processes(work, batch, watchdog, kept_fds)


def map_in_two_processes(
    work: Callable[[Sequence[T], Beat], R],
    items: Sequence[T],
    watchdog: StallWatchdog,
    kept_fds: Collection[int] = (),
) -> Iterator[R]:
    """A result for each run of items, in any order.

    `work` must take no lock, as a thread may hold it, and may use no open descriptors but `kept_fds`.
    """
    size = -(-len(items) // _MOST_SHARES)
    shares = [items[start : start + size] for start in range(0, len(items), size)]
    with ExitStack() as stack:
        results = stack.enter_context(tempfile.TemporaryFile())
        tickets, ticket_slot = os.pipe()
        stack.callback(os.close, tickets)
        os.write(ticket_slot, b"".join(map(_TICKET.pack, range(len(shares)))))
        os.close(ticket_slot)
        signs_of_life, sign_slot = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        stack.callback(os.close, signs_of_life)
        pid = None
        with suppress(OSError):  # Where there is no room for a second process, this one draws all shares.
            pid = os.fork()
        if pid == 0:
            _serve(work, shares, tickets, sign_slot, results, kept_fds)
        os.close(sign_slot)
        try:
            for share in _draw(shares, tickets):
                yield work(share, watchdog.beat)
            _wait_for_end(signs_of_life, watchdog)
        except BaseException:
            if pid:
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, os.WNOHANG)  # It may be stuck on a dead mount.
            raise
        if pid:
            _require_success(pid, watchdog.label)
        end = results.seek(0, os.SEEK_END)
        results.seek(0)
        while results.tell() < end:
            if isinstance(result := pickle.load(results), OSError):
                raise result
            yield result


def _require_success(pid: int, doing: str) -> None:
    exit_code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    if exit_code < 0:
        cause = f"was killed by signal {-exit_code}"
        raise BackupdError(f"a second process {cause} while {doing}", "did the machine run out of memory?")
    if exit_code:
        raise BackupdError(f"a second process failed while {doing}", "is $TMPDIR full?")


def _draw(shares: Sequence[T], tickets: int) -> Iterator[T]:
    while ticket := os.read(tickets, _TICKET.size):
        yield shares[_TICKET.unpack(ticket)[0]]


def _wait_for_end(signs_of_life: int, watchdog: StallWatchdog) -> None:
    watch = select.poll()
    watch.register(signs_of_life)
    while True:
        watchdog.check()
        if watch.poll(250):
            if not os.read(signs_of_life, 1 << 16):
                return
            watchdog.beat()


def _serve(
    work: Callable[[T, Beat], R],
    shares: Sequence[T],
    tickets: int,
    sign_slot: int,
    results: IO[bytes],
    kept_fds: Collection[int],
) -> NoReturn:
    def beat(done: int) -> None:
        with suppress(BlockingIOError):
            os.write(sign_slot, b".")  # Fatal once the parent is dead.

    try:
        gc.disable()  # Collecting the parent's garbage would close descriptors that we have reused.
        for number in (signal.SIGPIPE, signal.SIGTERM, signal.SIGINT):
            signal.signal(number, signal.SIG_DFL)
        # Let go of the job's lock, and of the pipes by which other children notice the parent's death.
        kept = sorted({-1, tickets, sign_slot, results.fileno(), *kept_fds, os.sysconf("SC_OPEN_MAX")})
        for low, high in pairwise(kept):
            if low + 1 < high:
                os.closerange(low + 1, high)
        for share in _draw(shares, tickets):
            try:
                result = work(share, beat)
            except OSError as error:
                pickle.dump(error, results)
                break
            pickle.dump(result, results)
        results.flush()
        os._exit(0)
    finally:
        os._exit(1)
