"""1% changed, through a relay on loopback that delays the bytes and counts them."""

import statistics

from benchmarks.speed.bench import Bench
from benchmarks.speed.edits import Editor
from benchmarks.speed.measure import timed
from benchmarks.speed.tools import Backupd, Destination
from tests.support.relay import relayed

_ROUND_TRIP_S = 0.030


def measure(bench: Bench) -> None:
    for kind in ("ssh", "rrsync", "daemon"):
        _measure_transport(bench, kind)


def _measure_transport(bench: Bench, kind: str) -> None:
    source, max_backups, edit = bench.small_source, bench.max_backups(2), Editor(bench.small_source)
    device, mirror = (Destination(bench.servers, kind, f"far-{kind}{end}") for end in ("", "-mirror"))
    relays = {}
    relays["backupd"], device.place = relayed(bench.servers, device.place)
    relays["rsync"], mirror.place = relayed(bench.servers, mirror.place)
    ours = Backupd(bench.top / f"far-{kind}", source, device.place, max_backups)
    commands = {"backupd": ours.next_backup, "rsync": lambda: mirror.copy_of(source)}
    for _ in range(max_backups + 1):
        timed(ours.next_backup())
    timed(commands["rsync"]())
    results = {(name, delay_s): [] for name in commands for delay_s in (0, _ROUND_TRIP_S)}
    for delay_s in (0, _ROUND_TRIP_S) * bench.options.rounds:
        edit()
        for name, relay in relays.items():
            relay.reset()
            relay.round_trip_s = delay_s
            seconds = timed(commands[name]())
            results[name, delay_s].append(
                (seconds, relay.round_trips, relay.connections, relay.sent + relay.received)
            )
    for name, relay in relays.items():
        relay.close()
        near_s = statistics.median(result[0] for result in results[name, 0])
        far_s, turns, connections, size = map(
            statistics.median, zip(*results[name, _ROUND_TRIP_S], strict=True)
        )
        bench.row(
            {
                "Device": kind,
                "Tool": name,
                "No delay": f"{near_s:.2f} s",
                f"{1000 * _ROUND_TRIP_S:.0f} ms": f"{far_s:.2f} s",
                "Round trips waited for": f"{(far_s - near_s) / _ROUND_TRIP_S:.0f}",
                "Round trips counted": f"{turns:.0f}",
                "Connections": f"{connections:.0f}",
                "Traffic": f"{size / 1e6:.1f} MB",
            }
        )
