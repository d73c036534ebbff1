"""Copies files out of a tree."""

import os
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from scheduler.formats.listing import parents_of
from scheduler.formats.manifest import Header
from scheduler.formats.marker import Backup
from scheduler.rsync.adapting import attempt_with_accepted
from scheduler.rsync.complaints import MENDED_BY_RESTORE, judge
from scheduler.rsync.output import unescape
from scheduler.rsync.patterns import literal_pattern
from scheduler.stores.interface import Fetched, Refusal
from scheduler.stores.parts import parts_directory
from scheduler.stores.tree.items import Item
from scheduler.stores.tree.layout import files_of
from scheduler.stores.tree.options import hash_option, preserving_options
from scheduler.stores.tree.transports.base import Transport

# In a fetch, the receiver and the generator run on this machine, and what they name in quotes lies in `into`.
_FROM_OUR_END = r"^rsync: \[(?:receiver|generator)\] (?!rsync_xal_set|set_acl|chown|chgrp)"
_EXCUSED = re.compile(rf'{MENDED_BY_RESTORE.pattern}|{_FROM_OUR_END}[^"]*"|^\*\*\* Skipping any contents')
_REFUSAL = re.compile(
    _FROM_OUR_END.encode() + rb'(?!failed to set|mknod|symlink)[^"\n]*"(.*)".*\((\d+)\)$', re.MULTILINE
)


def fetch_paths(
    transport: Transport,
    backup: Backup,
    header: Header,
    paths: Sequence[bytes],
    into: bytes,
    on_file: Callable[[bytes, bytes], None],
    skipping: Sequence[bytes],
) -> Fetched:
    def on_item(item: Item) -> None:
        transport.watchdog.beat(1)
        if item.hash:
            on_file(item.path, item.hash)

    # The disk may since have moved to a far end that can do less. Without hashes, the caller reads the files.
    preserving = preserving_options(header.keeps, header.sparse)
    optional = [option for option in preserving if option in ("-A", "-X", hash_option(header.keeps))]
    arguments: list[str | bytes] = ["-r", *(option for option in preserving if option not in optional)]
    arguments += [*_selecting(paths), *_resuming(into)]
    arguments += ["--chmod=Du+rwx", transport.rsync.url(files_of(backup.tree)), into + b"/"]
    with _excluding(skipping) as excluding:
        outcome, refused = attempt_with_accepted(
            transport.rsync,
            optional,
            lambda accepted: transport.run_with_items([*accepted, *excluding, *arguments], on_item),
        )
    fetched = _judge_fetch(f"restore from {transport.device.location}", *outcome, into)
    return Fetched(fetched.attribute_failures + len({"-A", "-X"}.intersection(refused)), fetched.refusals)


@contextmanager
def _excluding(paths: Sequence[bytes]) -> Iterator[list[str]]:
    """They go through a file, since there may be more than a command line holds."""
    with tempfile.NamedTemporaryFile() as patterns:
        patterns.writelines(literal_pattern(path) + b"\0" for path in paths)
        patterns.flush()
        yield ["--from0", f"--exclude-from={patterns.name}"] if paths else []


def _judge_fetch(action: str, exit_code: int, stderr: bytes, into: bytes) -> Fetched:
    """Raise if the device or the way to it failed, but not for what `into` refused."""
    refusals = [
        Refusal(unescape(name).removeprefix(into), int(code)) for name, code in _REFUSAL.findall(stderr)
    ]
    if exit_code in (11, 23) and b"too many errors to tell" in stderr:
        return Fetched(stderr.count(b"] set_acl"), [*refusals, Refusal(b"", 0)])
    if refusals and b"error in file IO" in stderr:  # rsync gives up at the first write that fails.
        return Fetched(0, refusals)
    complaints = judge(action, exit_code, stderr, _EXCUSED)
    return Fetched(len(complaints.attributes), refusals)


def _resuming(into: bytes) -> list[bytes]:
    """Between two local directories, rsync would not look at a part unless it is told to."""
    if not os.path.isdir(parts := parts_directory(into)):
        return []
    return [b"--partial-dir=" + parts, *([b"--no-whole-file"] if os.listdir(parts) else [])]


def _selecting(paths: Sequence[bytes]) -> list[bytes]:
    """They are given as filter rules: with --files-from, rsync's recursion takes half as long again."""
    if paths == [b""]:
        return []
    ways = {way for path in paths for way in (path, *parents_of(path))}
    wanted = [*map(literal_pattern, sorted(ways)), *(literal_pattern(path, b"/**") for path in paths)]
    return [*(b"--filter=+ " + pattern for pattern in wanted), b"--exclude=*"]
