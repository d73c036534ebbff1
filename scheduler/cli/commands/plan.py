import click

from scheduler.cli.jobs import load_job
from scheduler.cli.output import json_option, print_json, print_table, print_warning
from scheduler.monitoring.status import coming_plan, to_json
from scheduler.text import format_duration, format_time


@click.command(epilog="\b\nExample:\n  backupd plan --count 30")
@click.option("-n", "--count", type=click.IntRange(1, 10_000), default=10, show_default=True)
@json_option
def command(count: int, as_json: bool) -> None:
    """Show the coming decisions, from today's state.

    It assumes that each backup succeeds on time, and that a disk is attached when it is asked for.
    """
    job = load_job()
    steps, now = coming_plan(job, count), job.clock()
    if job.state.suspicion.get():
        print_warning("the guard has stopped all backups: this plan begins with `backupd resume`")
    if as_json:
        print_json({"policy": job.planner.describe(), "decisions": to_json(steps)})
        return
    rows = [
        [
            format_time(step.time),
            format_duration(step.time - now) if step.time > now else "now",
            step.device or (f"attach {step.attach}" if step.attach else "none"),
            step.reason,
        ]
        for step in steps
    ]
    print_table(["WHEN", "IN", "DEVICE", "WHY"], rows, right=(1,))
