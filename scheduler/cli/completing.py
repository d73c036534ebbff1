"""What the shell may complete beyond commands and options."""

from collections.abc import Callable, Iterable

import click

from scheduler.config.load import load_config
from scheduler.errors import BackupdError
from scheduler.job import Job


def complete_device(ctx: click.Context, param: click.Parameter, typed: str) -> list[str]:
    return _complete(ctx, typed, lambda job: (device.name for device in job.config.devices))


def complete_backup(ctx: click.Context, param: click.Parameter, typed: str) -> list[str]:
    return _complete(ctx, typed, lambda job: (backup.id for _, backup in job.backups()))


def complete_device_or_backup(ctx: click.Context, param: click.Parameter, typed: str) -> list[str]:
    return [*complete_device(ctx, param, typed), *complete_backup(ctx, param, typed)]


def _complete(ctx: click.Context, typed: str, names_of: Callable[[Job], Iterable[str]]) -> list[str]:
    try:
        names = list(names_of(Job(load_config(ctx.find_root().obj))))
    except BackupdError:
        return []
    return [name for name in names if name.startswith(typed) and name.isprintable()]
