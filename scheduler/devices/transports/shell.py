"""Short cuts for a far end that gives us a shell. Paths travel on standard input, never in the command."""

import os
import posixpath
import shlex
import tempfile
from collections.abc import Callable, Iterable, Sequence

from scheduler.devices.transports.rsync import Rsync
from scheduler.devices.transports.rsync_output import failure
from scheduler.devices.transports.ssh import destination_of
from scheduler.formats.listing import parents_of
from scheduler.system.process import run_streaming

_NO_SYMLINKS = """xargs -0 sh -c 'for path; do test ! -L "$path" || exit 255; done' sh"""


class Shell:
    def __init__(self, rsync: Rsync) -> None:
        self._rsync = rsync

    def list_paths(self, tree: str, on_path: Callable[[bytes], None]) -> None:
        self._run("list", f"cd {tree} && find . -mindepth 1 -print0", on_line=lambda path: on_path(path[1:]))

    def flush(self) -> None:
        self._run("flush", "sync -f .")

    def read_small(self, name: str, limit: int) -> bytes:
        chunks: list[bytes] = []
        self._run("read", f"test -f {name} && head -c {limit} {name} && printf '\\0'", on_line=chunks.append)
        return b"\0".join(chunks)

    def replace_small(self, name: str, content: bytes) -> None:
        """The size is checked, since a connection that breaks looks like the end of the input."""
        new = f".{name}.new"
        command = f"rm -f {new} && umask 077 && cat >{new} && test $(wc -c <{new}) -eq {len(content)}"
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
        location = self._rsync.location
        script = f"cd {shlex.quote(posixpath.join('.', location.path))} && {command}"
        argv = [*self._rsync.ssh_args(), "--", destination_of(location), f"sh -c {shlex.quote(script)}"]
        with tempfile.TemporaryFile() as listed:
            listed.writelines(word + b"\0" for word in words)
            listed.write(raw)
            listed.seek(0)
            exit_code, stderr = run_streaming(
                argv, self._rsync.pulse, on_line, stdin=listed, separator=separator
            )
        if exit_code != 0:
            raise failure(
                f"{action} {location}", os.fsdecode(stderr).splitlines(), f"ssh exited with {exit_code}"
            )
