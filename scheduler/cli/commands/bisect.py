import shlex
from collections.abc import Iterator
from typing import Any

import click

from scheduler.cli.marking import change_marks
from scheduler.cli.output import json_option, print_json, print_warning, styled
from scheduler.cli.progress import progress_bar
from scheduler.cli.reading import as_in_sources, from_arguments, from_options, reader_job
from scheduler.config.values import parse_duration
from scheduler.devices.marks import set_marks
from scheduler.errors import BackupdError
from scheduler.job import Job
from scheduler.restore.bisect import Bisection, Test, Trial, bisect
from scheduler.restore.catalog import Candidate
from scheduler.system.signals import unwind_on_termination
from scheduler.text import count_of, format_time, iso_time, printable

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
@click.option("--no-mark", is_flag=True, help="Do not mark the infected backups.")
@from_options
@json_option
def command(
    paths: tuple[str, ...],
    shell_command: str,
    scratch: str | None,
    timeout: float | None,
    no_mark: bool,
    as_json: bool,
    **place: Any,
) -> None:
    """Find the newest clean backup with your own test.

    The test runs in a throwaway copy of a backup (of PATH alone, if given), which is also named by $1
    and $BACKUPD_TREE. Exit code 0 means clean, 125 cannot tell, 126 and 127 stop the search, and any
    other means infected. The first backup that fails, and all later ones, are marked as infected.

    Where the kernel allows a mount namespace, local devices are read-only to the test. A PATH that no
    backup holds is refused.
    """
    job = reader_job(**place)
    unwind_on_termination()
    on_trial = (lambda trial: None) if as_json else _print_trial
    result = bisect(
        job, Test(shell_command, as_in_sources(job, paths), scratch, timeout), on_trial, progress_bar
    )
    marked = [] if no_mark else _mark(job, result)
    if as_json:
        print_json({**_result_json(result), "marked": [one.backup.id for one in reversed(marked)]})
    else:
        _print_result(job, result, marked)
    for warning in _warnings(result):
        print_warning(warning)
    raise SystemExit(0 if result.clean else 1)


def _mark(job: Job, result: Bisection) -> list[Candidate]:
    """Return the backups that were not marked before. The search's result matters more than the marks."""
    if not result.infected or not (fresh := [one for one in result.condemned if not one.infection]):
        return []
    reason = f"bisect's test failed on {result.infected.backup.id}"
    try:
        if job.state.suspicion.get():
            # The guard has promised that the devices stay as they are until the user has decided.
            set_marks(job, [one.backup for one in fresh], reason)
        else:
            change_marks(job, fresh, reason)
    except BackupdError as error:
        print_warning(f"{error}; {error.hint}")
        return []
    return fresh


def _warnings(result: Bisection) -> Iterator[str]:
    if result.clean and result.clean.infection:
        yield f"{result.clean} passed this test, but stays marked as infected: {result.clean.infection}"
    for candidate in result.untested:
        yield f"{candidate} could not be tested, and may be a newer clean backup"
    for candidate in result.misdated:
        yield f"the date of {candidate} does not fit the order of the backups, so the window rests on others"
    if result.is_inconclusive:
        yield (
            "the test passes on an empty directory too, so it may be looking in the wrong place. "
            "It starts at the top of the copy, where /etc/passwd is etc/passwd"
        )


def _print_trial(trial: Trial) -> None:
    cause = f": {printable(trial.cause)}" if trial.cause else ""
    click.echo(f"{printable(str(trial.candidate))}: {styled(trial.verdict, _COLOURS[trial.verdict])}{cause}")


def _print_result(job: Job, result: Bisection, marked: list[Candidate]) -> None:
    clean = result.clean
    lines = [f"newest clean backup: {clean}" if clean else "no backup passed the test"]
    if result.infected_before is not None:
        after = "" if result.infected_after is None else f"after {format_time(result.infected_after)} and "
        lines.append(f"the infection came {after}before {format_time(result.infected_before)}")
    elif result.is_inconclusive:
        lines.append("no backup failed the test, but neither does an empty directory: check the test")
    elif clean:
        lines.append("no backup failed the test: any infection came later")
    place = from_arguments(job)
    if marked:
        lines.append(f"marked {count_of(len(marked), 'backup')} as infected; if the test was wrong:")
        lines.append(f"  backupd unmark{place} {' '.join(one.backup.id for one in reversed(marked))}")
    if clean and not job.is_without_config:
        lines += [
            "to keep the clean one:",
            f"  backupd hold {shlex.quote(clean.name)} --reason 'last clean backup'",
        ]
    if clean:
        option = f"--backup {clean.backup.id}" if job.is_without_config else clean.option
        lines += ["to restore it:", f"  backupd restore{place} {option} --to DIR"]
    click.echo("\n" + "\n".join(map(printable, lines)))


def _result_json(result: Bisection) -> dict[str, object]:
    clean, infected = result.clean, result.infected
    return {
        "newest_clean": clean.device.name if clean else None,
        "oldest_infected": infected.device.name if infected else None,
        "newest_clean_backup": clean.backup.id if clean else None,
        "oldest_infected_backup": infected.backup.id if infected else None,
        "infected_after": iso_time(result.infected_after),
        "infected_before": iso_time(result.infected_before),
        "passes_on_empty": result.is_inconclusive,
        "warnings": list(_warnings(result)),
        "untested": [candidate.device.name for candidate in result.untested],
        "untested_backups": [candidate.backup.id for candidate in result.untested],
        "trials": [
            {
                "device": trial.candidate.device.name,
                "backup": trial.candidate.backup.id,
                "verdict": trial.verdict,
            }
            for trial in result.trials
        ],
    }
