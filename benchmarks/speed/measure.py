"""Whole-process time and memory."""

import os
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

Command = Sequence[str | Path]


def timed(command: Command) -> float:
    """Seconds until the command has ended and all that it wrote is on the disk."""
    os.sync()
    start = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    os.sync()
    return time.perf_counter() - start


def race(
    commands: Mapping[str, Callable[[int], Command]],
    rounds: int,
    prepare: Callable[[], object] = lambda: None,
) -> dict[str, list[float]]:
    """Run each tool once a round, in rotating order, and return its times."""
    names, times = list(commands), {name: [] for name in commands}
    for number in range(rounds):
        prepare()
        for name in names[number % len(names) :] + names[: number % len(names)]:
            times[name].append(timed(commands[name](number)))
    return times


def resident_mb(pid: int, parent_sizes: str | None = None) -> float:
    """Of a process and all its descendants. A page that several share counts once."""
    total = 0.0
    with suppress(OSError):
        # The children are listed first, or the pages of one that is forked meanwhile would count twice.
        children = " ".join(map(Path.read_text, Path(f"/proc/{pid}/task").glob("*/children"))).split()
        sizes = Path(f"/proc/{pid}/smaps_rollup").read_text()
        if sizes and sizes != parent_sizes:  # Between vfork and exec, a child shows its parent's memory.
            total += int(sizes.partition("\nPss:")[2].split(maxsplit=1)[0]) * 1024 / 1e6
        total += sum(resident_mb(int(child), sizes) for child in children)
    return total


def timed_with_peak(command: Command) -> tuple[float, float]:
    """Seconds, and the peak megabytes of the whole process tree."""
    os.sync()
    start, peak_mb = time.perf_counter(), 0.0
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        peak_mb = max(peak_mb, resident_mb(process.pid), _own_peak_mb(process.pid))
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.1)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    os.sync()
    return time.perf_counter() - start, peak_mb


def _own_peak_mb(pid: int) -> float:
    """The kernel's high-water mark, which also covers the time between our looks."""
    rest = Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2]
    return int(rest.split(maxsplit=1)[0]) * 1024 / 1e6 if rest else 0.0


def cpu_seconds(pid: int) -> float:
    """Its own, and its ended children's."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")


def loopback_bytes() -> int:
    return int(Path("/sys/class/net/lo/statistics/tx_bytes").read_text())


def disk_bytes(top: Path) -> int:
    return int(subprocess.run(["du", "-sB1", top], check=True, capture_output=True).stdout.split()[0])


def file_bytes(top: Path) -> int:
    """Disk space of all but directories, each inode once."""
    blocks = {}
    for parent, _, names in os.walk(top):
        for name in names:
            found = os.lstat(os.path.join(parent, name))
            blocks[found.st_ino] = found.st_blocks
    return 512 * sum(blocks.values())
