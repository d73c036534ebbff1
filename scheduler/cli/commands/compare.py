"""`backupd compare`: every policy at the same settings."""

import math
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from policies.catalogue import MAX_DEVICES, check_settings
from policies.model import DAY_S, Settings
from scheduler.cli.output import json_option, print_json, print_table, print_wrapped
from scheduler.cli.progress import progress_bar
from scheduler.cli.study.figures import format_chance, score_as_json, three_digits, unit_for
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
from scheduler.text import printable

if TYPE_CHECKING:
    from policies.comparison import Contender

_PLOTTED_KS = (2, 3, 4, 6, 8, 12, 16)
_PLOTTED_CAPACITIES = (4, 6, 8, 12, 17, 30, 60)


@click.command(
    "compare",
    epilog="""\b
Examples:
  backupd compare
  backupd compare --k 2 --max-backups 30 --swap-every 7d
  backupd compare --k 4 --max-interval 7d --horizon 1y
  backupd compare --k 12 --keep 5,4,3,0 --plot compare.svg""",
)
@schedule_options
@json_option
@click.pass_obj
def command(config_path: str | None, /, as_json: bool, **given: Any) -> None:
    """Compare every policy at your settings, and price one more device.

    Takes the settings and the devices from the config, if there is one; flags override it.
    Every policy is simulated from empty devices and scored by the exposure objective.
    """
    from policies.comparison import compare
    from policies.exposure.score import standard_period_s

    flags = Flags(**given)
    base, configured, origin = _configured(config_path)
    settings, capacities = flags.over(base), flags.capacities(configured)
    k, holds_several = len(capacities), max(capacities) > 1
    check_settings(settings, k, capacities)
    if not flags.keep and capacities != configured:
        settings = replace(settings, keep=None)
    duration_s = flags.duration_s or standard_period_s(settings)[1]
    other_ks = {min(k + 1, MAX_DEVICES), *(_PLOTTED_KS if flags.plot and not holds_several else ())}
    with progress_bar() as report:
        contenders = compare(
            settings,
            k,
            other_ks,
            duration_s,
            flags.real_dwell_s,
            report,
            capacities,
            flags.swap_every_s,
            other_capacities=_PLOTTED_CAPACITIES if flags.plot and holds_several else (),
        )
    flags.warn_of_unused(capacities)
    caption = describe_setup(settings, capacities, flags.swap_every_s, flags.real_dwell_s)
    if flags.plot:
        _draw(flags.plot, contenders, caption)
    if as_json:
        header = {
            "config": origin,
            **devices_as_json(settings, capacities, flags.swap_every_s),
            "days": duration_s / DAY_S,
        }
        policies = [_as_json(contender, k) for contender in _ranked(contenders)]
        print_json({**header, **settings_as_json(settings, flags.real_dwell_s), "policies": policies})
    else:
        print_setup(caption, settings, duration_s)
        click.echo(f"Config: {printable(origin)}\n" if origin else "")
        _print_table(contenders, k)


def _configured(path: str | None) -> tuple[Settings, tuple[int, ...], str | None]:
    """The config's settings, bounds and path, or the defaults if there is none. A bad one is an error."""
    from scheduler.config.load import find_config, load_config

    try:
        found = find_config(path)
    except UsageError:
        if path or os.environ.get("BACKUPD_CONFIG"):
            raise
        return Settings(), (1,) * DEFAULT_K, None
    config = load_config(found)
    return config.policy, tuple(device.max_backups or 1 for device in config.devices), config.path


def _ranked(contenders: list["Contender"]) -> list["Contender"]:
    return sorted(
        contenders, key=lambda contender: contender.outcome.score.loss_s if contender.outcome else math.inf
    )


def _draw(path: str, contenders: list["Contender"], caption: str) -> None:
    from scheduler.cli.study.pictures import draw_comparison

    shown = next(contender.outcome for contender in contenders if contender.outcome)
    holds_several = max(shown.capacities) > 1
    losses_s = {
        contender.label: contender.loss_s_by_capacity if holds_several else contender.loss_s_by_k
        for contender in contenders
    }
    draw_comparison(path, losses_s, shown, caption)


def _as_json(contender: "Contender", k: int) -> dict[str, object]:
    if contender.outcome is None:
        return {"policy": contender.label, "unavailable": contender.obstacle}
    more_s = contender.loss_s_by_k.get(k + 1)
    return {
        "policy": contender.label,
        "scheme": contender.outcome.scheme,
        **score_as_json(contender.outcome.score),
        "loss_days_with_one_more_device": None if more_s is None else more_s / DAY_S,
    }


def _print_table(contenders: list["Contender"], k: int) -> None:
    outcomes = [(entry, entry.outcome.score) for entry in _ranked(contenders) if entry.outcome]
    unit, size_s = unit_for(outcomes[0][1].loss_s * 10)
    rows = [
        [
            contender.label,
            three_digits(score.loss_s / size_s),
            format_chance(score.no_clean_backup),
            f"{score.backups_per_year:,.0f}",
            three_digits(contender.loss_s_by_k[k + 1] / size_s) if k + 1 in contender.loss_s_by_k else "-",
        ]
        for contender, score in outcomes
    ]
    upper_header = ["", "loss,", "no clean", "backups", ""]
    lower_header = ["policy", unit, "backup", "a year", f"loss with {k + 1} devices"]
    print_table(upper_header, [lower_header, *rows], right=range(1, 5), wraps=False)
    click.echo("\nLoss is the expected time from the last clean backup to the infection.")
    for contender in contenders:
        if contender.outcome is None:
            print_wrapped(f"{contender.label} is left out: {contender.obstacle}")
        elif contender.label == "calendar":
            print_wrapped(f"The rule of {contender.outcome.scheme}.")
