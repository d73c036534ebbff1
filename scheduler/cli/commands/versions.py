import click

from scheduler.cli.output import json_option, print_json, print_table, print_warning
from scheduler.cli.reading import entry_json, mtime_of, reader_job
from scheduler.errors import BackupdError
from scheduler.formats.listing import Entry, Listing
from scheduler.restore.catalog import devices_with_backups, manifest_of_device
from scheduler.restore.selection import stored_paths
from scheduler.text import format_size, format_time, iso_time, printable


@click.command(epilog="\b\nExample:\n  backupd versions /home/ann/thesis.tex")
@click.argument("path")
@json_option
def command(path: str, as_json: bool) -> None:
    """Show one file's versions across all devices, oldest first."""
    job, (wanted,) = reader_job(), stored_paths([path])
    parent, found = wanted.rpartition(b"/")[0], []
    for device in reversed(devices_with_backups(job)):
        try:
            manifest = manifest_of_device(job, device)
        except BackupdError as error:
            print_warning(str(error))
            continue
        entry = Listing(it for it in manifest.directories() if it.path == parent).find(wanted)
        found.append((device.name, manifest.header.stamp.started, entry))
    if not any(entry for *_, entry in found):
        raise BackupdError(f"no backup holds {printable(wanted)}", "give the path as it was on the source")
    if as_json:
        versions = [
            {"device": name, "backup_time": iso_time(started), "entry": entry and entry_json(entry)}
            for name, started, entry in found
        ]
        print_json({"versions": versions})
    else:
        numbers: dict[object, int] = {}
        rows = [[name, format_time(started), *_cells(entry, numbers)] for name, started, entry in found]
        print_table(["DEVICE", "BACKUP", "VERSION", "MODIFIED", "SIZE"], rows, right=(4,))


def _cells(entry: Entry | None, numbers: dict[object, int]) -> list[str]:
    """The same content gets the same number."""
    if entry is None:
        return ["absent", "", ""]
    number = numbers.setdefault((entry.stat.kind, entry.hash, entry.target), len(numbers) + 1)
    return [
        str(number),
        format_time(mtime_of(entry)),
        format_size(entry.stat.size) if entry.stat.is_file else "",
    ]
