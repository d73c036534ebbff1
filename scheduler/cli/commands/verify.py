import os

import click

from scheduler.cli.completing import complete_device
from scheduler.cli.output import json_option, print_json, print_warning, styled
from scheduler.cli.progress import progress_bar
from scheduler.cli.reading import from_options, reader_job
from scheduler.config.model import Device
from scheduler.job import Job
from scheduler.monitoring.monitor import monitored
from scheduler.restore.catalog import find_candidates, no_backup_error
from scheduler.restore.verify import Damage, verify_device
from scheduler.state.records import Run
from scheduler.text import count_of, printable

_MOST_SHOWN = 50


@click.command(epilog="\b\nExamples:\n  backupd verify\n  backupd verify --device nas")
@click.option(
    "--device",
    "names",
    multiple=True,
    metavar="NAME",
    shell_complete=complete_device,
    help="Default: all that hold a backup.",
)
@from_options
@json_option
def command(names: tuple[str, ...], as_json: bool, **place: str | None) -> None:
    """Check every stored byte against the manifests.

    A remote device hashes its own files, so little crosses the network.
    """
    job = reader_job(**place)
    devices, skipped = ([job.device(name) for name in names], {}) if names else _all_devices(job)
    results = []
    with monitored(job, print_warning):
        for device in devices:
            with progress_bar() as report:
                results.append(verify_device(job, device, report))
            if not as_json:
                _print_result(*results[-1])
    is_sound = bool(results) and all(run.succeeded for run, _ in results)
    if as_json:
        print_json({"ok": is_sound, "devices": [_result_json(*it) for it in results], "skipped": skipped})
    for name, cause in () if as_json else skipped.items():
        click.echo(f"{printable(name)}: {styled('skipped', 'yellow')}: {printable(cause)}")
    raise SystemExit(0 if is_sound else 1)


def _all_devices(job: Job) -> tuple[list[Device], dict[str, str]]:
    candidates, unknown = find_candidates(job, job.config.devices)
    if not candidates:
        raise no_backup_error(job, unknown)
    skipped = {it.device.name: it.problem for it in candidates if it.problem}
    skipped |= {look.device.name: look.problem for look in unknown if look.presence == "absent"}
    holding = {it.device for it in candidates} | {look.device for look in unknown}
    return [it for it in job.config.devices if it in holding and it.name not in skipped], skipped


def _print_result(run: Run, damage: Damage) -> None:
    name = printable(run.device or "")
    if run.succeeded:
        click.echo(f"{name}: {styled('ok', 'green')}, {count_of(run.entries, 'entry', 'entries')}")
        return
    cause = count_of(damage.count, "damaged entry", "damaged entries") if damage.count else run.error
    click.echo(f"{name}: {styled('failed', 'red')}: {cause}")
    for path, problem in damage.listed[:_MOST_SHOWN]:
        click.echo(f"  {printable(path)}: {problem}")
    if damage.count > _MOST_SHOWN:
        click.echo("  … --json lists more")
    if run.hint:
        click.echo(f"  hint: {run.hint}")


def _result_json(run: Run, damage: Damage) -> dict[str, object]:
    return {
        "name": run.device,
        "ok": run.succeeded,
        "entries": run.entries,
        "error": run.error,
        "damaged_entries": damage.count,
        "damage": [{"path": os.fsdecode(path), "problem": problem} for path, problem in damage.listed],
    }
