from typing import Any

import click

from scheduler.cli.output import json_option, print_json, print_table, print_warning
from scheduler.cli.reading import as_in_sources, entry_json, from_options, mtime_of, reader_job
from scheduler.errors import BackupdError
from scheduler.formats.listing import Entry
from scheduler.restore.catalog import known_candidates, manifest_of
from scheduler.restore.selection import look_up, stored_paths
from scheduler.text import format_minute, format_size, iso_time, printable


@click.command(epilog="\b\nExample:\n  backupd versions /home/ann/thesis.tex")
@click.argument("path")
@from_options
@json_option
def command(path: str, as_json: bool, **place: Any) -> None:
    """Show one file's versions in all backups, oldest first."""
    job, found = reader_job(**place), []
    (wanted,) = stored_paths(as_in_sources(job, [path]))
    for candidate in reversed(known_candidates(job)):
        try:
            manifest = manifest_of(job, candidate)
        except BackupdError as error:
            print_warning(str(error))
            continue
        found.append((candidate, next(iter(look_up(manifest, [wanted])), None)))
    if not any(entry for _, entry in found):
        raise BackupdError(f"no backup holds {printable(wanted)}", "`backupd find NAME` searches all backups")
    if as_json:
        versions = [
            {
                "backup": candidate.backup.id,
                "device": candidate.device.name,
                "backup_time": iso_time(candidate.backup.stamp.started),
                "infected": bool(candidate.infection),
                "entry": entry and entry_json(entry),
            }
            for candidate, entry in found
        ]
        print_json({"versions": versions})
        return
    numbers: dict[object, int] = {}
    rows = [
        [
            candidate.device.name,
            format_minute(candidate.backup.stamp.started),
            *_cells(entry, numbers),
            candidate.backup.id + " INFECTED" * bool(candidate.infection),
        ]
        for candidate, entry in found
    ]
    print_table(["DEVICE", "MADE", "VERSION", "MODIFIED", "SIZE", "BACKUP"], rows, right=(4,))


def _cells(entry: Entry | None, numbers: dict[object, int]) -> list[str]:
    """The same content gets the same number."""
    if entry is None:
        return ["absent", "", ""]
    number = numbers.setdefault((entry.kind, entry.hash, entry.target), len(numbers) + 1)
    return [
        str(number),
        format_minute(mtime_of(entry)),
        format_size(entry.stat.size) if entry.stat.is_file else "",
    ]
