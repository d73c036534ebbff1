from typing import Any

import click

from scheduler.cli.output import json_option, print_json, print_table, print_warning
from scheduler.cli.reading import from_options, job_to_describe
from scheduler.monitoring.infected_plan import plan_with_marks
from scheduler.monitoring.plan import Planned
from scheduler.monitoring.status import to_json
from scheduler.text import format_duration, format_minute


@click.command(epilog="\b\nExample:\n  backupd plan --count 30")
@click.option("-n", "--count", type=click.IntRange(1, 10_000), default=10, metavar="N", help="Default: 10.")
@from_options
@json_option
def command(count: int, as_json: bool, **place: Any) -> None:
    """Show the coming decisions, from today's state.

    It assumes that each backup succeeds on time and fits, and that a disk is attached when it is needed.
    With --from, it is the plan of a job that goes on with just those devices.
    """
    job = job_to_describe(**place)
    if job.is_without_config:
        job.state.job_id.put("found")  # Without one, the plan would be that of empty devices.
    steps, now = plan_with_marks(job, count), job.clock()
    if job.state.suspicion.get():
        print_warning("the guard has stopped all backups: this plan begins with `backupd resume`")
    if as_json:
        print_json({"policy": job.planner.describe(), "decisions": to_json(steps)})
    else:
        print_table(["WHEN", "IN", "DEVICE", "DROPS", "WHY"], [_row(step, now) for step in steps], right=(1,))


def _row(step: Planned, now: float) -> list[str]:
    return [
        format_minute(step.time),
        format_duration(step.time - now) if step.time > now else "now",
        step.device or (f"attach {step.attach}" if step.attach else "none"),
        # One that has not been made yet goes by the day and time at which it will be.
        " ".join(drop.id or format_minute(drop.time)[5:] for drop in step.drops),
        step.reason,
    ]
