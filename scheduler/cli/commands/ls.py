import stat
import sys
from collections.abc import Iterator
from typing import Any

import click

from scheduler.cli.output import is_narrow, json_option, line_width, print_aside, print_json, print_warning
from scheduler.cli.reading import (
    as_in_sources,
    backup_options,
    entry_json,
    from_options,
    latest_moment,
    moment_options,
    mtime_of,
    named_backup,
    reader_job,
)
from scheduler.formats.listing import Entry, Listing
from scheduler.restore.catalog import manifest_of
from scheduler.restore.choice import choose_to_list
from scheduler.restore.selection import expand_globs, require_present, stored_paths, walk
from scheduler.text import format_minute, format_size, format_time, iso_time, printable


@click.command(
    epilog="\b\nExamples:\n  backupd ls --backup 7kq2mx /etc/ssh\n"
    "  backupd ls --on friday '*.tex'\n  backupd ls --from /mnt/usb/backup"
)
@click.argument("paths", nargs=-1, metavar="[PATH]...")
@backup_options
@moment_options
@click.option("--shallow", is_flag=True, help="Do not descend into subdirectories.")
@from_options
@json_option
def command(
    paths: tuple[str, ...],
    device: str | None,
    backup: str | None,
    before: str | None,
    day: str | None,
    shallow: bool,
    as_json: bool,
    **place: Any,
) -> None:
    """List what a backup holds.

    PATH may be relative, and may hold wildcards if it is quoted. The device need not be attached.
    """
    job, name = reader_job(**place), named_backup(device, backup)
    choice = choose_to_list(job, name, latest_moment(name, before, day, job.clock()))
    chosen = choice.chosen
    for warning in choice.warnings:
        print_warning(warning)
    manifest = manifest_of(job, chosen)
    listing = manifest.load()
    wanted = expand_globs(listing, stored_paths(as_in_sources(job, paths)))
    require_present(listing, wanted)
    entries, started = _entries(listing, wanted, shallow), manifest.header.stamp.started
    if as_json:
        print_json(
            {
                "device": chosen.device.name,
                "backup": chosen.backup.id,
                "backup_time": iso_time(started),
                "infected": bool(chosen.infection),
                "entries": list(map(entry_json, entries)),
            }
        )
        return
    print_aside(f"{chosen.device.name}: backup {chosen.backup.id} of {format_time(started)}")
    if is_narrow(sys.stdout):
        _print_by_directory(entries)
        return
    for entry in entries:
        found = entry.stat
        name = printable(entry.path if entry.target is None else entry.path + b" -> " + entry.target)
        owner, size = f"{found.uid}:{found.gid}", found.size if found.is_file else ""
        print(
            stat.filemode(found.mode & 0xFFFF), f"{owner:>11} {size:>12}", format_time(mtime_of(entry)), name
        )


def _print_by_directory(entries: Iterator[Entry]) -> None:
    """Whole paths would not fit beside the columns, so each directory's is a heading."""
    heading = None
    for entry in entries:
        found, (parent, _, name) = entry.stat, entry.path.rpartition(b"/")
        if parent != heading:
            heading = parent
            print(f"{printable(parent)}/")
        name += b"/" if found.is_directory else b"" if entry.target is None else b" -> " + entry.target
        owner, size = f"{found.uid}:{found.gid}", format_size(found.size) if found.is_file else ""
        facts = (
            f"  {stat.filemode(found.mode & 0xFFFF)} {owner:>9} {size:>8} {format_minute(mtime_of(entry))}"
        )
        shown = printable(name)
        print(facts, shown, sep=" " if len(facts) + len(shown) < line_width() else "\n    ")


def _entries(listing: Listing, paths: list[bytes], shallow: bool) -> Iterator[Entry]:
    for path in paths:
        if (directory := listing.directories.get(path)) is not None:
            yield from walk(listing, directory, recursive=not shallow)
        elif entry := listing.find(path):
            yield entry
