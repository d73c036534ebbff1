import click

from scheduler.cli.completing import complete_device
from scheduler.cli.jobs import load_job
from scheduler.cli.output import json_option, print_json
from scheduler.devices.holds import set_hold
from scheduler.text import printable


@click.command(epilog="\b\nExample:\n  backupd release usb-a")
@click.argument("name", shell_complete=complete_device)
@json_option
def command(name: str, as_json: bool) -> None:
    """Let a held device be overwritten again."""
    job = load_job()
    device = job.device(name)
    was_held = job.hold_on(device) is not None
    set_hold(job, device, None)
    if as_json:
        print_json({"device": device.name, "held": False, "was_held": was_held})
    else:
        click.echo(f"{printable(device.name)} {'is released' if was_held else 'was not held'}")
