import shlex

import click

from scheduler.cli.output import json_option, print_json, print_warning, styled
from scheduler.cli.progress import progress_bar
from scheduler.cli.reading import reader_job
from scheduler.config.values import parse_duration
from scheduler.restore.bisect import Bisection, Test, Trial, bisect
from scheduler.system.signals import unwind_on_termination
from scheduler.text import format_time, iso_time, printable

_COLOURS = {"clean": "green", "infected": "red", "skipped": "yellow"}


@click.command(
    epilog="\b\nExamples:\n  backupd bisect --test 'test ! -e etc/cron.d/updater' /etc\n"
    "  backupd bisect --test 'clamscan -r --quiet \"$BACKUPD_TREE\"'"
)
@click.argument("paths", nargs=-1, metavar="[PATH]...")
@click.option(
    "--test", "shell_command", required=True, metavar="COMMAND", help="Exits 0 if a backup is clean."
)
@click.option(
    "--scratch", type=click.Path(exists=True, file_okay=False), help="For the copy. Default: /var/tmp."
)
@click.option(
    "--timeout", type=parse_duration, metavar="DURATION", help="Skip a backup whose test takes longer."
)
@json_option
def command(
    paths: tuple[str, ...], shell_command: str, scratch: str | None, timeout: float | None, as_json: bool
) -> None:
    """Find the newest clean backup with your own test.

    The test runs in a throwaway copy of a backup (of PATH alone, if given), which is also named by $1
    and $BACKUPD_TREE. Exit code 0 means clean, 125 cannot tell, 126 and 127 stop the search, and any
    other means infected.
    """
    job = reader_job()
    unwind_on_termination()
    on_trial = (lambda trial: None) if as_json else _print_trial
    result = bisect(job, Test(shell_command, paths, scratch, timeout), on_trial, progress_bar)
    if as_json:
        print_json(_result_json(result))
    else:
        _print_result(result)
    for candidate in result.untested:
        print_warning(f"{candidate} could not be tested, and may be a newer clean backup")
    raise SystemExit(0 if result.clean else 1)


def _print_trial(trial: Trial) -> None:
    cause = f": {printable(trial.cause)}" if trial.cause else ""
    click.echo(f"{printable(str(trial.candidate))}: {styled(trial.verdict, _COLOURS[trial.verdict])}{cause}")


def _print_result(result: Bisection) -> None:
    clean, infected = result.clean, result.infected
    lines = [f"newest clean backup: {clean}" if clean else "no backup passed the test"]
    if infected:
        after = f"after {format_time(clean.backup.stamp.started)} and " if clean else ""
        lines.append(f"the infection came {after}before {format_time(infected.backup.stamp.ended)}")
    elif clean:
        lines.append("no backup failed the test: any infection came later")
    if clean:
        name = shlex.quote(clean.device.name)
        lines.append(f"to keep it:    backupd hold {name} --reason 'last clean backup'")
        lines.append(f"to restore it: backupd restore --device {name} --to DIR")
    click.echo("\n" + "\n".join(map(printable, lines)))


def _result_json(result: Bisection) -> dict[str, object]:
    clean, infected = result.clean, result.infected
    return {
        "newest_clean": clean.device.name if clean else None,
        "oldest_infected": infected.device.name if infected else None,
        "infected_after": iso_time(clean.backup.stamp.started) if clean else None,
        "infected_before": iso_time(infected.backup.stamp.ended) if infected else None,
        "untested": [it.device.name for it in result.untested],
        "trials": [{"device": it.candidate.device.name, "verdict": it.verdict} for it in result.trials],
    }
