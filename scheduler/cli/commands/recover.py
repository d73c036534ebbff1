import os
from dataclasses import asdict
from typing import Any

import click

from scheduler.cli.jobs import config_argument, job_with_marks, tell_of_wait
from scheduler.cli.output import json_option, print_aside, print_json, print_table
from scheduler.cli.progress import progress_bar
from scheduler.cli.reading import from_arguments, from_options, reader_job
from scheduler.config.load import default_config_path, load_config, parse_config
from scheduler.devices.marks import deliver_marks
from scheduler.devices.recover import recover
from scheduler.errors import BackupdError, UsageError
from scheduler.job import Job
from scheduler.restore.catalog import known_candidates, manifest_of
from scheduler.restore.lost_job import FoundDevice, read_lost_job
from scheduler.restore.moved_config import moved_config
from scheduler.text import count_of, format_size, format_time, iso_time, printable


@click.command(
    epilog="\b\nExamples:\n  backupd recover\n  backupd recover --from /mnt/usb/backup\n"
    "  backupd recover --from /mnt/a/backup --from /mnt/b/backup --write-config"
)
@click.option(
    "--write-config",
    is_flag=True,
    help="With --from: set the job up on this machine, from the devices' copy.",
)
@from_options
@json_option
def command(write_config: bool, as_json: bool, **place: Any) -> None:
    """Rebuild the job from its devices.

    It rebuilds the state, writes a lost marker again, and adopts devices after a move to another host or a
    change of name. Devices that are read-only are left as they are.

    With --from it changes nothing, and says what the devices hold, unless you add --write-config. That
    writes a config where `init` would, or at -c FILE, without the old hooks and monitoring.
    """
    if write_config and not place["places"]:
        raise UsageError("--write-config goes with --from")
    job = reader_job(**place)
    if job.is_without_config and not write_config:
        _describe_devices(job, read_lost_job(job), as_json)
        return
    if write_config:
        job = job_with_marks(load_config(_write_config(read_lost_job(job))))
        print_aside(f"wrote {job.config.path}: read it, and add your hooks and monitoring again")
    _rebuild(job, as_json)


def _write_config(found: list[FoundDevice]) -> str:
    old = next((one.config for one in found if one.config), None)
    if old is None:
        hint = "write a config by hand that names the devices as before, and run `backupd recover`"
        raise BackupdError(f"{found[0].device.name}: {found[0].config_problem}", hint)
    places = {one.identity.device: one.device.location for one in found}
    if strangers := places.keys() - {device.name for device in old.devices}:
        raise BackupdError(
            f"the job's last config has no device named {min(strangers)}", "leave that one out"
        )
    path, content = os.path.abspath(config_argument() or default_config_path()), moved_config(old, places)
    parse_config(content, path)
    os.makedirs(os.path.dirname(path), mode=0o755, exist_ok=True)
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(content)
    except FileExistsError as error:
        hint = "to use it, run `backupd recover` alone; or name a new file with -c"
        raise UsageError(f"{path} exists already", hint) from error
    return path


def _rebuild(job: Job, as_json: bool) -> None:
    with job.writing(tell_of_wait), progress_bar() as report:
        results = recover(job, report)
    deliver_marks(job)
    backups = {device.name: device.backups for device in job.inventory().devices}
    times = {name: held[-1].time for name, held in backups.items() if held}
    if as_json:
        devices = [
            {
                **asdict(result),
                "backup_time": iso_time(times.get(result.device)),
                "backups": [backup.id for backup in backups[result.device]],
            }
            for result in results
        ]
        print_json({"devices": devices})
    else:
        newest = {name: format_time(time) for name, time in times.items()}
        rows = [
            [result.device, str(len(backups[result.device])), newest.get(result.device, ""), result.action]
            for result in results
        ]
        print_table(["DEVICE", "BACKUPS", "NEWEST", "RESULT"], rows, right=(1,))
    raise SystemExit(0 if all(result.is_sound for result in results) else 1)


def _describe_devices(job: Job, found: list[FoundDevice], as_json: bool) -> None:
    candidates = known_candidates(job)
    header = manifest_of(job, candidates[0]).header
    identity, started = header.identity, header.stamp.started
    marked = [one.backup.id for one in reversed(candidates) if one.infection]
    if as_json:
        facts = {"device": identity.device, "host": identity.host, "config": identity.config}
        devices = [
            {
                "device": one.identity.device,
                "place": one.device.name,
                "backups": [backup.id for backup in one.backups],
            }
            for one in found
        ]
        print_json(
            {
                **facts,
                "backup_time": iso_time(started),
                "backups": [candidate.backup.id for candidate in reversed(candidates)],
                "infected_backups": marked,
                "sources": header.sources,
                "files": header.files,
                "size_bytes": header.size,
                "devices": devices,
            }
        )
        return
    place = from_arguments(job)
    lines = [f"the job {identity.config} on {identity.host}"]
    lines += (
        f"{one.device.name} is its device {one.identity.device!r}: {count_of(len(one.backups), 'backup')}"
        for one in found
    )
    lines.append(f"newest backup, of {format_time(started)}: {', '.join(header.sources)}")
    lines.append(f"{count_of(header.files, 'file')}, {format_size(header.size)}")
    lines += [f"marked as infected: {', '.join(marked)}"] if marked else []
    lines += ["", "to see the backups:", f"  backupd list{place}"]
    lines += [
        "to restore the newest" + " that is not marked" * bool(marked) + ":",
        f"  backupd restore{place} --to DIR",
    ]
    if any(one.config for one in found):
        lines += ["to go on with the job on this machine:", f"  backupd recover{place} --write-config"]
    click.echo("\n".join(map(printable, lines)))
