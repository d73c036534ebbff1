import click

from scheduler.cli.completing import complete_device_or_backup
from scheduler.cli.jobs import load_job
from scheduler.cli.output import json_option, print_json, print_warning
from scheduler.devices.holds import set_hold
from scheduler.text import printable


@click.command(epilog="\b\nExample:\n  backupd release 7kq2mx")
@click.argument("name", metavar="ID", shell_complete=complete_device_or_backup)
@json_option
def command(name: str, as_json: bool) -> None:
    """Let a held backup be dropped again.

    A device's name means its newest backup.
    """
    change = set_hold(load_job(), name, None)
    was_held = (change.backup.hold if change.backup else change.device.hold) is not None
    if as_json:
        backup_id = change.backup.id if change.backup else None
        print_json({"device": change.device.name, "backup": backup_id, "held": False, "was_held": was_held})
        return
    click.echo(f"{printable(change.subject)} {'is released' if was_held else 'was not held'}")
    if not was_held and (others := [backup.id for backup in change.device.backups if backup.hold]):
        print_warning(f"still held on {change.device.name}: {', '.join(others)}")
