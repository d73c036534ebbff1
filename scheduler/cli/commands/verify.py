import os
from collections.abc import Sequence
from typing import Any

import click

from scheduler.cli.completing import complete_backup, complete_device
from scheduler.cli.jobs import tell_of_wait
from scheduler.cli.output import json_option, print_json, print_warning, print_wrapped, styled
from scheduler.cli.progress import progress_bar
from scheduler.cli.reading import from_options, reader_job
from scheduler.config.model import Device
from scheduler.errors import BackupdError, UsageError
from scheduler.job import Job
from scheduler.monitoring.monitor import monitored
from scheduler.restore.catalog import find_candidate, find_candidates, no_backup_error
from scheduler.restore.repair import repair
from scheduler.restore.verify import Verified, verify_backups
from scheduler.stores.damage import count_damaged
from scheduler.text import count_of, printable

_MOST_SHOWN = 50


@click.command(epilog="\b\nExamples:\n  backupd verify\n  backupd verify --device nas --repair")
@click.option(
    "--device",
    "names",
    multiple=True,
    metavar="NAME",
    shell_complete=complete_device,
    help="All backups on this device. Default: on every device.",
)
@click.option(
    "--backup", "ids", multiple=True, metavar="ID", shell_complete=complete_backup, help="Only this backup."
)
@click.option(
    "--repair", "repairs", is_flag=True, help="Mend damaged files from the sources or another device."
)
@click.option(
    "--sources",
    "with_sources",
    is_flag=True,
    help="Also read the source files that look unchanged, as the daemon does.",
)
@from_options
@json_option
def command(
    names: tuple[str, ...],
    ids: tuple[str, ...],
    repairs: bool,
    with_sources: bool,
    as_json: bool,
    **place: Any,
) -> None:
    """Check every stored byte against the manifests.

    A file that backups share is read once. A remote device hashes its own files, so little crosses the
    network. A file can be repaired wherever a copy with the right hash is still to be found.
    """
    if (repairs or with_sources) and place["places"]:
        raise UsageError("--repair and --sources need the job's config", "leave out --from")
    job = reader_job(**place)
    wanted, skipped = (_named(job, names, ids), {}) if names or ids else _all_devices(job)
    results = []
    with monitored(job, print_warning):
        for device, backup_ids in wanted.items():
            # The mending of a shared file concerns every backup on the device.
            results.append(
                _repair(job, device, with_sources)
                if repairs
                else (_verify(job, device, backup_ids, with_sources), [])
            )
            if not as_json:
                _print_result(*results[-1])
    marked = _marked_among(job, [verified for verified, _ in results])
    if marked:
        print_warning(f"marked as infected, however well they are stored: {', '.join(marked)}")
    is_sound = bool(results) and all(verified.run.succeeded for verified, _ in results)
    if as_json:
        print_json(
            {
                "ok": is_sound,
                "devices": [_result_json(*result) for result in results],
                "skipped": skipped,
                "infected_backups": marked,
            }
        )
    for name, cause in () if as_json else skipped.items():
        click.echo(f"{printable(name)}: {styled('skipped', 'yellow')}: {printable(cause)}")
    raise SystemExit(0 if is_sound else 1)


def _marked_among(job: Job, results: Sequence[Verified]) -> list[str]:
    pending = {key: hold for device in job.config.devices for key, hold in job.pending_holds(device).items()}
    return [backup.id for one in results for backup, _ in one.backups if job.infection_of(backup, pending)]


def _named(job: Job, names: Sequence[str], ids: Sequence[str]) -> dict[Device, list[str]]:
    """For each device the ids to check, where none means all."""
    whole = [device for device in map(job.find_device, names) if device]
    wanted: dict[Device, list[str]] = {device: [] for device in whole}
    for name in (*(name for name in names if job.find_device(name) is None), *ids):
        candidate = find_candidate(job, name)
        if candidate.device not in whole and candidate.backup.id not in wanted.setdefault(
            candidate.device, []
        ):
            wanted[candidate.device].append(candidate.backup.id)
    return wanted


def _all_devices(job: Job) -> tuple[dict[Device, list[str]], dict[str, str]]:
    candidates, unknown = find_candidates(job, job.config.devices)
    if not candidates:
        raise no_backup_error(job, unknown)
    skipped = {candidate.device.name: candidate.problem for candidate in candidates if candidate.problem}
    skipped |= {reading.device.name: reading.problem for reading in unknown if reading.presence == "absent"}
    holding = {candidate.device for candidate in candidates} | {reading.device for reading in unknown}
    return {
        device: [] for device in job.config.devices if device in holding and device.name not in skipped
    }, skipped


def _verify(job: Job, device: Device, ids: Sequence[str], with_sources: bool) -> Verified:
    with progress_bar() as report:
        return verify_backups(job, device, ids, report, with_sources=with_sources)


def _repair(job: Job, device: Device, with_sources: bool) -> tuple[Verified, list[bytes]]:
    """How things stand afterwards, and the paths that were mended."""
    mended: set[bytes] = set()
    with job.writing(tell_of_wait):  # No backup may come between the finding and the mending.
        after = _verify(job, device, (), with_sources)
        while after.damage.count:
            before, hint = after, "no sound copy was found; `backupd forget` drops the backups that it spoils"
            try:
                with progress_bar() as report:
                    repair(job, device, before, report)
            except BackupdError as error:
                hint = f"the repair failed: {error}"
            after = _verify(job, device, (), with_sources=False)
            if after.backups:
                mended |= set(before.damage.paths).difference(after.damage.paths)
                after.run.hint = hint
            # Only what was listed could be mended, so very much damage takes several rounds.
            if before.damage.is_all_listed or after.damage.count >= before.damage.count:
                break
    return after, sorted(mended)


def _print_result(verified: Verified, mended: list[bytes]) -> None:
    run, damage, name = verified.run, verified.damage, printable(verified.run.device or "")
    for path in mended[:_MOST_SHOWN]:
        click.echo(f"{name}: {styled('mended', 'green')}: {printable(path)}")
    if len(mended) > _MOST_SHOWN:
        click.echo(f"{name}: mended {len(mended) - _MOST_SHOWN:,} more")
    for warning in run.warnings:
        print_warning(warning)
    if run.succeeded:
        backups = f"{len(verified.backups)} backups, the newest with " if len(verified.backups) > 1 else ""
        click.echo(f"{name}: {styled('ok', 'green')}, {backups}{count_of(run.entries, 'entry', 'entries')}")
        return
    cause = count_damaged(damage.count) if damage.count else run.error.removeprefix(f"{name}: ")
    click.echo(f"{name}: {styled('failed', 'red')}: {cause}")
    spoiled = _spoiled_by_path(verified)
    for path, problem in damage.listed[:_MOST_SHOWN]:
        click.echo(f"  {printable(path)}: {problem}")
        print_wrapped(f"spoils {', '.join(spoiled[path])}", "    ", indent=4)
    if damage.count > _MOST_SHOWN:
        click.echo("  … --json lists more")
    if run.hint:
        print_wrapped(run.hint, "  hint: ", indent=8)


def _spoiled_by_path(verified: Verified) -> dict[bytes, list[str]]:
    spoiled: dict[bytes, list[str]] = {}
    for backup, damage in verified.backups:
        for path in damage.paths:
            spoiled.setdefault(path, []).append(backup.id)
    return spoiled


def _result_json(verified: Verified, mended: list[bytes]) -> dict[str, object]:
    run, damage, spoiled = verified.run, verified.damage, _spoiled_by_path(verified)
    return {
        "name": run.device,
        "ok": run.succeeded,
        "entries": run.entries,
        "error": run.error,
        "warnings": run.warnings,
        "damaged_entries": damage.count,
        "damage": [
            {"path": os.fsdecode(path), "problem": problem, "backups": spoiled[path]}
            for path, problem in damage.listed
        ],
        "backups": [{"id": backup.id, "damaged_entries": found.count} for backup, found in verified.backups],
        "repaired": list(map(os.fsdecode, mended)),
    }
