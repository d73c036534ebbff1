import stat
from collections.abc import Iterator

import click

from scheduler.cli.completing import complete_device
from scheduler.cli.output import json_option, print_json
from scheduler.cli.reading import entry_json, from_options, mtime_of, reader_job
from scheduler.formats.listing import Entry, Listing
from scheduler.restore.catalog import devices_with_backups, manifest_of_device
from scheduler.restore.selection import require_present, stored_paths, walk
from scheduler.text import format_time, iso_time, printable


@click.command(
    epilog="\b\nExamples:\n  backupd ls --device usb-a /etc/ssh\n  backupd ls --from /mnt/usb/backup"
)
@click.argument("paths", nargs=-1, metavar="[PATH]...")
@click.option(
    "--device",
    metavar="NAME",
    shell_complete=complete_device,
    help="Default: the one with the newest backup.",
)
@click.option("--shallow", is_flag=True, help="Do not descend into subdirectories.")
@from_options
@json_option
def command(
    paths: tuple[str, ...], device: str | None, shallow: bool, as_json: bool, **place: str | None
) -> None:
    """List what a backup holds, from its manifest."""
    job = reader_job(**place)
    chosen = job.device(device) if device is not None else devices_with_backups(job)[0]
    manifest = manifest_of_device(job, chosen)
    listing, wanted = manifest.load(), stored_paths(paths)
    require_present(listing, wanted)
    entries, started = _entries(listing, wanted, shallow), manifest.header.stamp.started
    if as_json:
        print_json(
            {
                "device": chosen.name,
                "backup_time": iso_time(started),
                "entries": list(map(entry_json, entries)),
            }
        )
        return
    click.echo(printable(f"{chosen.name}: backup of {format_time(started)}"), err=True)
    for entry in entries:
        found = entry.stat
        name = printable(entry.path if entry.target is None else entry.path + b" -> " + entry.target)
        owner, size = f"{found.uid}:{found.gid}", found.size if found.is_file else ""
        print(
            stat.filemode(found.mode & 0xFFFF), f"{owner:>11} {size:>12}", format_time(mtime_of(entry)), name
        )


def _entries(listing: Listing, paths: list[bytes], shallow: bool) -> Iterator[Entry]:
    for path in paths:
        if (directory := listing.directories.get(path)) is not None:
            yield from walk(listing, directory, recursive=not shallow)
        elif entry := listing.find(path):
            yield entry
