"""Removes a list of paths at a far end with rsync alone."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from scheduler.formats.listing import parents_of
from scheduler.rsync.complaints import require_success
from scheduler.rsync.patterns import literal_pattern
from scheduler.rsync.runner import Rsync
from scheduler.stores.tree.transports.skeleton import skeleton

_PATHS_PER_FILTER = 1000  # The far end tries every rule on every name that it meets.


def remove_by_rsync(rsync: Rsync, tree: str, paths: Sequence[bytes]) -> None:
    """No path may lie below another. rsync deletes each listed path that the sender lacks."""
    with _parents_alone(paths) as parents:
        options = ["--delete-missing-args", "--force", "--existing"]
        exit_code, _ = rsync.attempt([*options, parents, rsync.url(tree)], paths=paths)
    if exit_code != 0:
        # rsync 3.4.3 takes the missing paths for a protocol error. Any other failure will recur here.
        for start in range(0, len(paths), _PATHS_PER_FILTER):
            _remove_by_filter(rsync, tree, paths[start : start + _PATHS_PER_FILTER])


def _remove_by_filter(rsync: Rsync, tree: str, paths: Sequence[bytes]) -> None:
    """--delete spares what is excluded, which here is all but these paths."""
    ways = {parent for path in paths for parent in parents_of(path)}
    patterns = [literal_pattern(way, b"/") for way in sorted(ways)]
    patterns += (literal_pattern(path, suffix) for path in paths for suffix in (b"", b"/**"))
    with _parents_alone(paths) as parents, tempfile.NamedTemporaryFile(prefix="backupd-") as included:
        included.writelines(pattern + b"\0" for pattern in patterns)
        included.flush()
        rules = ["--from0", f"--include-from={included.name}", "--exclude=*"]
        outcome = rsync.attempt(["-r", "--delete", "--existing", *rules, parents, rsync.url(tree)])
    require_success(f"delete on {rsync.location}", *outcome)


@contextmanager
def _parents_alone(paths: Sequence[bytes]) -> Iterator[str]:
    with skeleton(in_memory=True) as top:
        for parent in {path.rpartition(b"/")[0] for path in paths}:
            os.makedirs(os.fsencode(top) + parent, exist_ok=True)
        yield top
