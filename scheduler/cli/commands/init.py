import os
from dataclasses import asdict

import click

from policies.model import MOST_BACKUPS
from scheduler.cli.completing import complete_device
from scheduler.cli.jobs import config_argument, load_job
from scheduler.cli.output import json_option, print_json, print_warning
from scheduler.cli.setting_up import Options, add_devices, start_job
from scheduler.config.load import default_config_path
from scheduler.devices.claim import Claim, shared_filesystems
from scheduler.errors import UsageError
from scheduler.rsync.runner import rsync_version
from scheduler.state import locks
from scheduler.system.watchdog import StallWatchdog
from scheduler.text import printable

_USUAL_MAX_BACKUPS = 30


@click.command(
    epilog="\b\nExamples:\n  backupd init --source /home --device /mnt/usb/backup\n"
    "  backupd init --source /home --device /mnt/a/backup --device nas:backup\n"
    "  backupd init --device /mnt/b/backup\n"
    "  backupd init --replace usb-a"
)
@click.option(
    "--source", "sources", multiple=True, metavar="PATH", help="Write a new config with this source."
)
@click.option(
    "--device", "devices", multiple=True, metavar="PLACE", help="A device for it, or one to add to the job."
)
@click.option(
    "--max-backups",
    type=click.IntRange(1, MOST_BACKUPS),
    metavar="N",
    help=f"How many backups each of these devices keeps. Default: {_USUAL_MAX_BACKUPS}.",
)
@click.option(
    "--replace",
    "replaced",
    multiple=True,
    metavar="NAME",
    shell_complete=complete_device,
    help="Take a new disk in place of a lost one.",
)
@click.option(
    "--no-mount", is_flag=True, help="Take a directory although it looks like an empty mount point."
)
@click.option("--in-place", is_flag=True, help="Accept `overwrite: in-place` for devices without hard links.")
@json_option
def command(
    sources: tuple[str, ...],
    devices: tuple[str, ...],
    max_backups: int | None,
    replaced: tuple[str, ...],
    no_mount: bool,
    in_place: bool,
    as_json: bool,
) -> None:
    """Prepare the devices, first writing a config if asked.

    With --source it writes a new config. --device alone adds a device to the job that exists.
    Only an empty or new directory is taken. It is safe to run again, as after editing the config.
    """
    rsync_version(StallWatchdog(60))
    options = Options(replaced, needs_mount=not no_mount, in_place=in_place, may_ask=not as_json)
    if not devices and (sources or max_backups):
        raise UsageError("--source and --max-backups go with --device")
    if sources:
        path = os.path.abspath(config_argument() or default_config_path())
        outcome = start_job(path, sources, devices, max_backups or _USUAL_MAX_BACKUPS, options)
    else:
        outcome = add_devices(load_job(), devices, max_backups, options)
    config, claims, warnings = outcome.job.config, outcome.claims, shared_filesystems(outcome.job)
    if outcome.did and locks.is_locked(config.state_dir, locks.DAEMON):
        warnings.append("the daemon still has the old config: reload its service, or send it SIGHUP")
    if as_json:
        print_json({"config": config.path, "devices": list(map(asdict, claims)), "warnings": warnings})
    else:
        if outcome.did:
            click.echo(f"{outcome.did} {printable(config.path)}")
        _print_claims(claims, warnings)
    if any(claim.result == "refused" for claim in claims):
        raise SystemExit(1)


def _print_claims(claims: list[Claim], warnings: list[str]) -> None:
    for claim in claims:
        click.echo(
            printable(f"{claim.device}: {claim.result}" + (f": {claim.problem}" if claim.problem else ""))
        )
        if claim.hint:
            click.echo(f"  {printable(claim.hint)}")
        for warning in claim.warnings:
            print_warning(f"{claim.device} {warning}")
    for warning in warnings:
        print_warning(warning)
