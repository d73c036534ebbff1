"""Short cuts for a far end that gives us a shell. Paths travel on standard input, never in the command."""

import hashlib
import os
import posixpath
import re
import select
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

from scheduler.errors import TransferError
from scheduler.formats.listing import parents_of
from scheduler.rsync.complaints import failure
from scheduler.rsync.runner import Rsync
from scheduler.rsync.ssh import destination_of
from scheduler.stores.space import FreeSpace
from scheduler.stores.tree.transports.base import LockResult, OnEntry
from scheduler.system.process import Child, run_streaming

_TIME_TO_UNLOCK_S = 2.0
_LOCK_RESULTS: dict[bytes, LockResult] = {b"0": "taken", b"1": "refused"}
_FOUND_ENTRY = re.compile(rb"\|([0-9]+)\|(-?[0-9]+)[.0-9]*\|(.*)", re.DOTALL)
_NO_SYMLINKS = """xargs -0 sh -c 'for path; do test ! -L "$path" || exit 255; done' sh"""


class Shell:
    def __init__(self, rsync: Rsync) -> None:
        self._rsync = rsync

    def list_entries(self, tree: str, on_entry: OnEntry) -> None:
        """This takes GNU's find."""

        def on_line(line: bytes) -> None:
            if found := _FOUND_ENTRY.search(line):
                on_entry(b"/" + found[3], int(found[1]), int(found[2]))

        self._run("list", f"cd {tree} && find . -mindepth 1 -printf '|%s|%T@|%P\\0'", on_line=on_line)

    def flush(self) -> None:
        self._run("flush", "sync -f .")

    def works(self) -> bool:
        with suppress(TransferError):
            self._run("reach", "true")
            return True
        return False

    def read_small(self, name: str, limit: int) -> bytes:
        chunks: list[bytes] = []
        self._run("read", f"test -f {name} && head -c {limit} {name} && printf '\\0'", on_line=chunks.append)
        return b"\0".join(chunks)

    def replace_small(self, name: str, content: bytes, expected: bytes | None = None) -> None:
        """With `expected`, it fails unless that is the file's content so far."""
        new = f".{name}.new"
        # The size is checked, since a connection that breaks looks like the end of the input.
        command = f"rm -f {new} && umask 077 && cat >{new} && test $(wc -c <{new}) -eq {len(content)}"
        if expected is not None:
            digest = hashlib.sha256(expected).hexdigest()
            command = f"test -f {name} && sha256sum <{name} | grep -q ^{digest} && {command}"
        self._run("write to", f"{command} && sync {new} && mv -fT {new} {name} && sync .", raw=content)

    def remove(self, tree: str, paths: Sequence[bytes]) -> None:
        self._require_real_parents([tree], paths)
        # Several at once, as freeing blocks waits for the disk. The output is a sign of life.
        command = f"cd {tree} && xargs -0 -n 200 -P 8 rm -rfv --"
        self._run("delete on", command, (path[1:] for path in paths), separator=b"\n")

    def link(self, basis: str, tree: str, paths: Sequence[bytes]) -> None:
        self._require_real_parents([basis, tree], paths)
        command = f"cd {basis} && xargs -0 cp -Pl --parents -t ../../{tree} --"
        self._run("write to", command, (path[1:] for path in paths))

    def free_space(self) -> FreeSpace | None:
        lines: list[bytes] = []
        with suppress(TransferError, ValueError):
            self._run("read", "stat -f -c '%S %a %b %d %c' .", on_line=lines.append, separator=b"\n")
            block_bytes, free_blocks, blocks, free_inodes, inodes = map(int, b"".join(lines[-1:]).split())
            return FreeSpace.of(block_bytes, free_blocks, blocks, free_inodes, inodes)
        return None

    @contextmanager
    def try_lock(self, directory: str, exclusive: bool) -> Iterator[LockResult]:
        """A session holds the lock for as long as its input is open, so our death releases it."""
        mode = "-x" if exclusive else "-s"
        command = f"exec 9<{directory} && {{ flock -n {mode} 9; echo flock-said-$?; read _; }}"
        with Child(self._argv(command), stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
            try:
                yield _LOCK_RESULTS.get(self._read_lock_answer(child), "unsupported")
            finally:
                with suppress(subprocess.TimeoutExpired):
                    child.process.communicate(timeout=_TIME_TO_UNLOCK_S)

    def _read_lock_answer(self, child: Child) -> bytes:
        output, said = child.process.stdout, b""
        assert output is not None
        while not (answer := re.search(rb"flock-said-([0-9]+)\n", said)):
            self._rsync.watchdog.check()
            had_ended = child.process.poll() is not None
            if select.select([output], [], [], 0.25)[0]:
                if not (chunk := os.read(output.fileno(), 4096)):
                    return b""
                said += chunk
            elif had_ended:
                return b""
        return answer[1]

    def _argv(self, command: str) -> list[str]:
        location = self._rsync.location
        script = f"cd {shlex.quote(posixpath.join('.', location.path))} && {command}"
        return [*self._rsync.ssh_args(), "--", destination_of(location), f"sh -c {shlex.quote(script)}"]

    def _require_real_parents(self, trees: Sequence[str], paths: Iterable[bytes]) -> None:
        """rm and cp would follow a symlink out of the tree."""
        parents = {parent for path in paths for parent in parents_of(path)}
        tops = [os.fsencode(tree) for tree in trees]
        ways = (top + parent for top in tops for parent in (b"", *parents))
        self._run("check", _NO_SYMLINKS, (*map(os.path.dirname, tops), *ways))

    def _run(
        self,
        action: str,
        command: str,
        words: Iterable[bytes] = (),
        on_line: Callable[[bytes], None] = lambda line: None,
        separator: bytes = b"\0",
        raw: bytes = b"",
    ) -> None:
        location, argv = self._rsync.location, self._argv(command)
        with tempfile.TemporaryFile() as listed:
            listed.writelines(word + b"\0" for word in words)
            listed.write(raw)
            listed.seek(0)
            exit_code, stderr = run_streaming(
                argv, self._rsync.watchdog, on_line, stdin=listed, separator=separator
            )
        if exit_code != 0:
            raise failure(
                f"{action} {location}", os.fsdecode(stderr).splitlines(), f"ssh exited with {exit_code}"
            )
