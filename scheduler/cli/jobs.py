"""Gives a command its job."""

import click

from scheduler.config.load import load_config
from scheduler.job import Job


def config_argument() -> str | None:
    path: str | None = click.get_current_context().find_root().obj
    return path


def load_job() -> Job:
    return Job(load_config(config_argument()))


def tell_of_wait(rival: str) -> None:
    click.echo(f"waiting: {rival}", err=True)
