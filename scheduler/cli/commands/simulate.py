"""`backupd simulate`: the daemon's decisions on a virtual clock."""

from typing import TYPE_CHECKING, Any

import click

from policies.model import DAY_S, OBJECTIVES, POLICY_NAMES, Settings
from scheduler.cli.output import json_option, print_json, print_table
from scheduler.cli.progress import progress_bar
from scheduler.cli.study.figures import format_chance, format_span, score_as_json
from scheduler.cli.study.options import (
    DEFAULT_K,
    Flags,
    describe_settings,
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
    with progress_bar() as report:
        k = flags.k or DEFAULT_K
        outcome = try_out(
            settings, k, duration_s, flags.real_dwell_s, lambda done: report("simulating", done, 1)
        )
    caption = describe_settings(settings, flags.real_dwell_s)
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
    if policy == "worst-case" or (objective == "discrepancy" and policy in ("learned", "greedy")):
        return flags.over(Settings(policy, "discrepancy", max_interval_s=None))
    return flags.over(Settings(policy))


def _as_json(outcome: "Outcome", flags: Flags) -> dict[str, object]:
    from policies.simulation import START
    from scheduler.text import iso_time

    return {
        "policy": outcome.settings.name,
        "objective": outcome.settings.objective,
        "scheme": outcome.scheme,
        "k": outcome.k,
        "days": outcome.duration_s / DAY_S,
        "start_time": iso_time(START),
        **settings_as_json(outcome.settings, flags.real_dwell_s),
        **score_as_json(outcome.score),
        "backups": [{"at_days": time / DAY_S, "device": device} for time, device in outcome.backups],
    }


def _print_summary(outcome: "Outcome", caption: str) -> None:
    score = outcome.score
    click.echo(f"Policy: {outcome.scheme}\n{outcome.k} devices, {caption}\n")
    click.echo(f"Expected avoidable loss    {format_span(score.loss_s)}")
    click.echo(f"Chance of no clean backup  {format_chance(score.no_clean_backup)}")
    click.echo(f"Backups per year           {score.backups_per_year:,.0f}")
    click.echo(f"Longest interval           {format_duration(score.longest_interval_s)}\n")
    click.echo(f"After {format_duration(outcome.duration_s)} and {count_of(len(outcome.backups), 'backup')}:")
    ages_s = {device: outcome.duration_s - time for time, device in outcome.backups}
    rows = [
        [str(device), format_duration(ages_s[device])] for device in sorted(ages_s, key=ages_s.__getitem__)
    ]
    print_table(["device", "age"], rows, right=(0, 1))
