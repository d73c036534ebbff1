import os
from dataclasses import asdict

import click

from scheduler.cli.completing import complete_device
from scheduler.cli.jobs import config_argument, load_job, tell_of_wait
from scheduler.cli.output import json_option, print_json, print_warning
from scheduler.cli.progress import progress_bar
from scheduler.config.load import default_config_path, load_config, parse_config
from scheduler.config.template import render_config
from scheduler.devices.claim import Claim, claim_devices, shared_filesystems
from scheduler.devices.transports.rsync import rsync_version
from scheduler.errors import UsageError
from scheduler.job import Job
from scheduler.system.pulse import Pulse
from scheduler.text import printable


@click.command(
    epilog="\b\nExamples:\n  backupd init --source /home --device /mnt/a/backup --device nas:backup\n"
    "  backupd init --replace usb-a"
)
@click.option(
    "--source", "sources", multiple=True, metavar="DIR", help="Write a new config with this source."
)
@click.option(
    "--device", "devices", multiple=True, metavar="PLACE", help="A device for it; give two or more."
)
@click.option(
    "--replace",
    "replaced",
    multiple=True,
    metavar="NAME",
    shell_complete=complete_device,
    help="Claim a new disk for a lost one.",
)
@json_option
def command(
    sources: tuple[str, ...], devices: tuple[str, ...], replaced: tuple[str, ...], as_json: bool
) -> None:
    """Claim the devices, first writing a config if asked.

    Only an empty or new directory is claimed. It is safe to run again, as after adding a device.
    """
    rsync_version(Pulse(60))
    job = Job(load_config(_write_config(sources, devices, as_json))) if sources or devices else load_job()
    job.planner.describe()  # Refuses weights or settings that cannot work, before anything is claimed.
    replacing = {job.device(name).name for name in replaced}
    with job.writing(tell_of_wait), progress_bar() as report:
        claims = claim_devices(job, replacing, report)
    warnings = shared_filesystems(job)
    if as_json:
        print_json({"config": job.config.path, "devices": list(map(asdict, claims)), "warnings": warnings})
    else:
        _print_claims(claims, warnings)
    if any(claim.result == "refused" for claim in claims):
        raise SystemExit(1)


def _write_config(sources: tuple[str, ...], devices: tuple[str, ...], as_json: bool) -> str:
    if not sources or len(devices) < 2:
        raise UsageError("a new config needs a --source and two or more --device")
    path = os.path.abspath(config_argument() or default_config_path())
    content = render_config(sources, devices).encode()
    for source in parse_config(content, path).sources:
        if source.location.transport == "local" and not os.path.isdir(source.location.path):
            raise UsageError(f"--source {source.location} is not a directory")
    os.makedirs(os.path.dirname(path), mode=0o755, exist_ok=True)
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(content)
    except FileExistsError as error:
        hint = "edit it and run `backupd init` alone, or name a new file with -c"
        raise UsageError(f"{path} exists already", hint) from error
    if not as_json:
        click.echo(f"wrote {printable(path)}")
    return path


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
