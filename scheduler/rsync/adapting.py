"""Reads from a far end that may lack some options, by leaving out the ones that it refuses."""

from collections.abc import Callable, Sequence

from scheduler.rsync.runner import Rsync

# A usage error, an unsupported action, or a connection that ended before the transfer began.
_REFUSALS = (1, 2, 4, 5, 10, 12)


def attempt_with_accepted(
    rsync: Rsync, optional: Sequence[str], attempt: Callable[[Sequence[str]], tuple[int, bytes]]
) -> tuple[tuple[int, bytes], list[str]]:
    """Make the attempt with as many of the options as will do. Return its outcome and the refused ones.

    A far end that takes them all is asked nothing more, and nothing is remembered that could go stale.
    """
    outcome = attempt(optional)
    if outcome[0] not in _REFUSALS or not optional or not _accepts(rsync, []):
        return outcome, []
    refused = [option for option in optional if not _accepts(rsync, [option])]
    if refused:
        outcome = attempt([option for option in optional if option not in refused])
    return outcome, refused


def _accepts(rsync: Rsync, options: Sequence[str]) -> bool:
    return rsync.attempt(["--list-only", "-d", "--exclude=*", *options, rsync.url()])[0] == 0
