"""Gives a command its job."""

import click

from scheduler.cli.output import print_aside, print_detail, print_warning
from scheduler.config.load import load_config
from scheduler.config.model import Config
from scheduler.errors import BackupdError
from scheduler.job import Job
from scheduler.state import noted_marks


def config_argument() -> str | None:
    path: str | None = click.get_current_context().find_root().obj
    return path


def load_job() -> Job:
    job = job_with_marks(load_config(config_argument()))
    print_detail(f"config: {job.config.path}")
    print_detail(f"state: {job.config.state_dir}")
    if job.noted_marks:
        from scheduler.devices.marks import take_over_notes  # `status` starts faster without.

        take_over_notes(job)
    return job


def job_with_marks(config: Config) -> Job:
    job = Job(config)
    try:
        job.noted_marks = noted_marks.read()
    except BackupdError as error:
        print_warning(f"only the marks on the devices tell which backups are infected: {error}")
    return job


def tell_of_wait(rival: str) -> None:
    print_aside(f"waiting: {rival}")
