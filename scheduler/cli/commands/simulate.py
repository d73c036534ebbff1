"""`backupd simulate`: the daemon's decisions on a virtual clock."""

import textwrap
from typing import TYPE_CHECKING, Any

import click

from policies.model import DAY_S, DISCREPANCY_ONLY, OBJECTIVES, POLICY_NAMES, Settings
from scheduler.cli.output import json_option, print_json, print_table, print_wrapped
from scheduler.cli.progress import progress_bar
from scheduler.cli.study.figures import format_chance, format_span, score_as_json
from scheduler.cli.study.options import (
    DEFAULT_K,
    Flags,
    describe_setup,
    devices_as_json,
    print_setup,
    schedule_options,
    settings_as_json,
)
from scheduler.errors import UsageError
from scheduler.text import count_of, format_duration

if TYPE_CHECKING:
    from policies.comparison import Outcome


@click.command(
    "simulate",
    epilog="""\b
Examples:
  backupd simulate --k 1 --max-backups 30 --min-interval 1d
  backupd simulate --k 3 --max-backups 8 --swap-every 7d
  backupd simulate --k 8 --days 1825 --min-interval 1d --max-interval 1d
  backupd simulate --k 5 --policy hanoi --plot hanoi.svg
  backupd simulate --window 22:00-06:00 --weekdays mon-fri --json""",
)
@click.option("--policy", type=click.Choice(POLICY_NAMES), default="learned", show_default=True)
@click.option("--objective", type=click.Choice(OBJECTIVES), default="exposure", show_default=True)
@schedule_options
@json_option
def command(policy: str, objective: str, as_json: bool, **given: Any) -> None:
    """Show what a policy would keep, over years in a second.

    Runs the daemon's own decision code from empty devices, and reads no config. The score is that of
    the exposure objective, over the last three fifths of the run. The virtual clock starts on a Monday
    at 12:00 UTC.
    """
    from policies.comparison import try_out
    from policies.exposure.score import standard_period_s

    flags = Flags(**given)
    settings = _settings(policy, objective, flags)
    duration_s = flags.duration_s or standard_period_s(settings)[1]
    capacities = flags.capacities((1,) * DEFAULT_K)
    with progress_bar() as report:
        outcome = try_out(
            settings,
            len(capacities),
            duration_s,
            flags.real_dwell_s,
            lambda done: report("simulating", done, 1),
            capacities,
            flags.swap_every_s,
        )
    flags.warn_of_unused(capacities)
    caption = describe_setup(settings, capacities, flags.swap_every_s, flags.real_dwell_s)
    if flags.plot:
        from scheduler.cli.study.pictures import draw_simulation

        draw_simulation(flags.plot, outcome, caption)
    if as_json:
        print_json(_as_json(outcome, flags))
    else:
        _print_summary(outcome, caption)


def _settings(policy: str, objective: str, flags: Flags) -> Settings:
    for flag, value, owner in (("--keep", flags.keep, "calendar"), ("--weights", flags.weights, "learned")):
        if value and policy != owner:
            raise UsageError(f"{flag} is for the {owner} policy, not {policy}", f"add --policy {owner}")
    if policy in DISCREPANCY_ONLY or (objective == "discrepancy" and policy in ("learned", "greedy")):
        return flags.over(Settings(policy, "discrepancy", max_interval_s=None))
    return flags.over(Settings(policy))


def _as_json(outcome: "Outcome", flags: Flags) -> dict[str, object]:
    from policies.simulation import START
    from scheduler.text import iso_time

    return {
        "policy": outcome.settings.name,
        "objective": outcome.settings.objective,
        "scheme": outcome.scheme,
        **devices_as_json(outcome.settings, outcome.capacities, flags.swap_every_s),
        "days": outcome.duration_s / DAY_S,
        "start_time": iso_time(START),
        **settings_as_json(outcome.settings, flags.real_dwell_s),
        **score_as_json(outcome.score),
        "backups": [
            {"at_days": run.time / DAY_S, "device": run.device, "drops": [time / DAY_S for time in run.drops]}
            for run in outcome.runs
        ],
    }


def _print_summary(outcome: "Outcome", caption: str) -> None:
    score = outcome.score
    print_wrapped(f"Policy: {outcome.scheme}")
    print_setup(caption, outcome.settings, outcome.duration_s)
    click.echo(f"\nExpected avoidable loss    {format_span(score.loss_s)}")
    click.echo(f"Chance of no clean backup  {format_chance(score.no_clean_backup)}")
    click.echo(f"Backups per year           {score.backups_per_year:,.0f}")
    click.echo(f"Longest interval           {format_duration(score.longest_interval_s)}\n")
    click.echo(f"After {format_duration(outcome.duration_s)} and {count_of(len(outcome.runs), 'backup')}:")
    _print_kept(outcome)


def _print_kept(outcome: "Outcome") -> None:
    dropped = {time for run in outcome.runs for time in run.drops}
    kept = [run for run in reversed(outcome.runs) if run.time not in dropped]
    rows = [[str(run.device), format_duration(outcome.duration_s - run.time)] for run in kept]
    if max(outcome.capacities) == 1:
        print_table(["device", "age"], rows, right=(0, 1))
        return
    for device in range(outcome.k):
        # No-break spaces keep an age such as "1d 12h" on one line.
        ages = [age.replace(" ", "\xa0") for place, age in rows if place == str(device)]
        lines = textwrap.fill(f"device {device}: {', '.join(ages) or 'empty'}", 79, subsequent_indent="  ")
        click.echo(lines.replace("\xa0", " "))
