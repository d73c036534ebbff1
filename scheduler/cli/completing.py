"""What the shell may complete beyond commands and options."""

import click

from scheduler.config.load import load_config
from scheduler.errors import BackupdError


def complete_device(ctx: click.Context, param: click.Parameter, typed: str) -> list[str]:
    try:
        devices = load_config(ctx.find_root().params.get("config")).devices
    except BackupdError:
        return []
    return [it.name for it in devices if it.name.startswith(typed) and it.name.isprintable()]
