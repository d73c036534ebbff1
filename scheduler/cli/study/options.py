"""The flags that describe a schedule, and how they become settings."""

import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from importlib.util import find_spec
from typing import Any, TypeVar

import click

from policies.catalogue import MAX_DEVICES, MIN_DEVICES
from policies.model import DAY_S, Keep, Settings
from scheduler.config.values import parse_duration, parse_window
from scheduler.errors import BackupdError, UsageError
from scheduler.text import format_duration

_Command = TypeVar("_Command", bound=Callable[..., Any])
_MAX_DAYS = 1100 * 365  # Enough for the longest horizon to settle.


def _parsed_by(
    parse: Callable[[str], object],
) -> Callable[[click.Context, click.Parameter, str | None], object]:
    def callback(ctx: click.Context, param: click.Parameter, text: str | None) -> object:
        try:
            return None if text is None else parse(text)
        except ValueError as error:
            raise click.BadParameter(
                "; ".join(filter(None, (str(error), getattr(error, "hint", ""))))
            ) from None

    return callback


def _parse_days(text: str) -> float:
    try:
        if 1 <= (duration_s := float(text) * DAY_S) <= _MAX_DAYS * DAY_S:
            return duration_s
    except ValueError:
        pass
    raise ValueError(f"expected a number of days above 0 and up to {_MAX_DAYS:,}, got {text!r}")


def _parse_keep(text: str) -> Keep:
    counts = [part.strip() for part in text.split(",")]
    if len(counts) != 4 or not all(count.isdecimal() for count in counts):
        raise ValueError(f"expected four counts such as 7,4,6,1, got {text!r}")
    return Keep(*map(int, counts))


def _parse_picture(path: str) -> str:
    if not path.lower().endswith((".svg", ".png")):
        raise ValueError(f"expected a name that ends in .svg or .png, got {path!r}")
    if not os.path.isdir(os.path.dirname(path) or "."):
        raise ValueError(f"there is no directory {os.path.dirname(path)!r}")
    require_extra("plot", "drawing", "matplotlib")
    return path


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    if missing := [module for module in modules if find_spec(module) is None]:
        hint = f"in backupd's source directory, run: pip install '.[{extra}]'"
        raise BackupdError(f"{purpose} needs {' and '.join(missing)}, from the `{extra}` extra", hint)


def _duration_option(flag: str, help: str) -> Callable[[_Command], _Command]:
    name = flag.removeprefix("--").replace("-", "_") + "_s"
    return click.option(flag, name, metavar="DURATION", callback=_parsed_by(parse_duration), help=help)


def schedule_options(command: _Command) -> _Command:
    """Add the flags that `Flags` holds."""
    options: list[Callable[[_Command], _Command]] = [
        click.option(
            "--k", type=click.IntRange(MIN_DEVICES, MAX_DEVICES), metavar="K", help="Devices; default 8."
        ),
        click.option(
            "--days",
            "duration_s",
            metavar="N",
            callback=_parsed_by(_parse_days),
            help="How long to simulate. Default: 1825 for a horizon of 180d, and in proportion.",
        ),
        _duration_option("--min-interval", "The least time between backups. Default: half of the most."),
        _duration_option("--max-interval", "The most time between backups. Default: 24h."),
        _duration_option("--horizon", "The longest dwell time to protect against. Default: 180d."),
        _duration_option("--typical-dwell", "The median dwell time. Default: 11d."),
        _duration_option("--real-dwell", "Score by this median instead, unknown to the policy."),
        click.option("--window", metavar="HH:MM-HH:MM", help="Start backups only between these times."),
        click.option("--weekdays", metavar="DAYS", help="Start backups only on these days, such as mon-fri."),
        click.option("--time-zone", metavar="NAME", help="The window's zone. Default: this machine's."),
        click.option(
            "--keep",
            metavar="D,W,M,Y",
            callback=_parsed_by(_parse_keep),
            help="The calendar policy's daily, weekly, monthly and yearly counts. Default: the best split.",
        ),
        click.option("--weights", metavar="FILE", help="Your own weights for the learned policy."),
        click.option(
            "--plot", metavar="FILE", callback=_parsed_by(_parse_picture), help="Draw an SVG or a PNG."
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@dataclass(frozen=True)
class Flags:
    """None stands for a flag that was not given."""

    k: int | None
    duration_s: float | None
    min_interval_s: float | None
    max_interval_s: float | None
    horizon_s: float | None
    typical_dwell_s: float | None
    real_dwell_s: float | None
    window: str | None
    weekdays: str | None
    time_zone: str | None
    keep: Keep | None
    weights: str | None
    plot: str | None

    def over(self, base: Settings) -> Settings:
        """The base settings, changed by the flags that were given."""
        names = ("min_interval_s", "max_interval_s", "horizon_s", "typical_dwell_s", "keep", "weights")
        given: dict[str, Any] = {name: getattr(self, name) for name in names if getattr(self, name)}
        if self.max_interval_s:
            given.setdefault("min_interval_s", self.max_interval_s / 2)
        elif self.min_interval_s and base.max_interval_s:
            given["max_interval_s"] = max(base.max_interval_s, self.min_interval_s)
        if self.window or self.weekdays:
            try:
                given["window"] = parse_window(self.window or "00:00-24:00", self.weekdays, self.time_zone)
            except ValueError as error:
                raise UsageError(f"invalid window: {error}", getattr(error, "hint", "")) from None
        elif self.time_zone:
            raise UsageError("--time-zone belongs to a window", "add --window or --weekdays")
        return replace(base, **given)


DEFAULT_K = 8


def describe_settings(settings: Settings, real_dwell_s: float | None) -> str:
    shortest, longest = settings.min_interval_s, settings.max_interval_s
    interval = f"at least {format_duration(shortest)} apart"
    if longest is not None:
        interval = "every " + " to ".join(dict.fromkeys(map(format_duration, (shortest, longest))))
    return (
        f"backups {interval}{' within a window' if settings.window else ''}, "
        f"horizon {format_duration(settings.horizon_s)}, "
        f"typical dwell {format_duration(settings.typical_dwell_s)}"
        + (f" (really {format_duration(real_dwell_s)})" if real_dwell_s else "")
    )


def settings_as_json(settings: Settings, real_dwell_s: float | None) -> dict[str, object]:
    window = settings.window
    return {
        "min_interval_days": settings.min_interval_s / DAY_S,
        "max_interval_days": settings.max_interval_s and settings.max_interval_s / DAY_S,
        "horizon_days": settings.horizon_s / DAY_S,
        "typical_dwell_days": settings.typical_dwell_s / DAY_S,
        "real_dwell_days": (real_dwell_s or settings.typical_dwell_s) / DAY_S,
        "window": window and {**asdict(window), "weekdays": sorted(window.weekdays)},
    }
