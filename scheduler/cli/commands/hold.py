import click

from scheduler.cli.completing import complete_device
from scheduler.cli.jobs import load_job
from scheduler.cli.output import json_option, print_json, print_warning
from scheduler.cli.reading import typed_moment
from scheduler.config.values import parse_duration
from scheduler.devices.holds import set_hold
from scheduler.errors import UsageError
from scheduler.formats.marker import Hold
from scheduler.text import format_time, iso_time, printable

_CENTURY_S = 100 * 365 * 86400


@click.command(epilog="\b\nExample:\n  backupd hold usb-a --reason 'before the upgrade' --for 30d")
@click.argument("name", shell_complete=complete_device)
@click.option("--reason", default="no reason given", help="Shown by `status`.")
@click.option("--until", metavar="TIME", help="When the hold ends by itself.")
@click.option("--for", "duration_s", type=parse_duration, metavar="DURATION", help="Or how long it lasts.")
@json_option
def command(name: str, reason: str, until: str | None, duration_s: float | None, as_json: bool) -> None:
    """Keep a device from being overwritten.

    The policy plans around it. A backup that is running onto it does not commit.
    """
    if until is not None and duration_s is not None:
        raise UsageError("give --until or --for, not both")
    job = load_job()
    device, now = job.device(name), job.clock()
    end = now + duration_s if duration_s is not None else typed_moment("--until", until, now)
    if end is not None and not now < end < now + _CENTURY_S:
        raise UsageError("the hold must end in the future, within a century")
    if not set_hold(job, device, Hold(reason, end)):
        print_warning("the device is busy or absent: the hold is in force, but would be lost with the state")
    if all(job.hold_on(it) for it in job.config.devices):
        print_warning("every device is held now, so no backup can be made")
    if as_json:
        print_json({"device": device.name, "held": True, "reason": reason, "until": iso_time(end)})
    else:
        click.echo(f"{printable(device.name)} is held until {format_time(end) if end else 'it is released'}")
