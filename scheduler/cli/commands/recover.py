import shlex
from dataclasses import asdict

import click

from scheduler.cli.jobs import tell_of_wait
from scheduler.cli.output import json_option, print_json, print_table
from scheduler.cli.progress import progress_bar
from scheduler.cli.reading import from_options, reader_job
from scheduler.job import Job
from scheduler.restore.catalog import manifest_of_device
from scheduler.restore.recover import recover
from scheduler.text import count_of, format_size, format_time, iso_time, printable


@click.command(epilog="\b\nExamples:\n  backupd recover\n  backupd recover --from /mnt/usb/backup")
@from_options
@json_option
def command(as_json: bool, **place: str | None) -> None:
    """Rebuild the state from the devices.

    It also writes a lost marker again, and adopts devices after a move to another host or a change of
    name. With --from it changes nothing, and says what that one device holds.
    """
    job = reader_job(**place)
    if place["place"] is not None:
        _describe_device(job, as_json)
        return
    with job.writing(tell_of_wait), progress_bar() as report:
        results = recover(job, report)
    times = {device.name: backup.stamp.started for device, backup in job.backups()}
    if as_json:
        print_json(
            {"devices": [{**asdict(it), "backup_time": iso_time(times.get(it.device))} for it in results]}
        )
    else:
        rows = [
            [it.device, format_time(times[it.device]) if it.device in times else "", it.action]
            for it in results
        ]
        print_table(["DEVICE", "BACKUP", "RESULT"], rows)
    raise SystemExit(0 if all(it.is_sound for it in results) else 1)


def _describe_device(job: Job, as_json: bool) -> None:
    device = job.config.devices[0]
    header = manifest_of_device(job, device).header
    identity, started = header.identity, header.stamp.started
    if as_json:
        facts = {"device": identity.device, "host": identity.host, "config": identity.config}
        facts |= {"backup_time": iso_time(started) or ""}
        print_json({**facts, "sources": header.sources, "files": header.files, "size_bytes": header.size})
        return
    place = shlex.quote(device.name)
    lines = (
        f"device {identity.device!r} of the job {identity.config} on {identity.host}",
        f"backup of {format_time(started)}: {', '.join(header.sources)}",
        f"{count_of(header.files, 'file')}, {format_size(header.size)}",
        f"to list it:    backupd ls --from {place}",
        f"to restore it: backupd restore --from {place} --to DIR",
    )
    click.echo("\n".join(map(printable, lines)))
