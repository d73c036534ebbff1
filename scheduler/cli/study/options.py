"""The flags that describe a schedule, and how they become settings."""

import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from importlib.util import find_spec
from typing import Any, TypeVar

import click

from policies.catalogue import MAX_DEVICES, resized
from policies.exposure.dwell import counted_device_loss
from policies.model import DAY_S, MOST_BACKUPS, AlsoKeep, Keep, Settings
from scheduler.cli.output import print_warning, print_wrapped
from scheduler.config.values import parse_duration, parse_window
from scheduler.errors import BackupdError, UsageError
from scheduler.text import count_of, format_duration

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


def _parse_also_keep(text: str) -> AlsoKeep:
    counts = [part.strip() for part in text.split(",")]
    if len(counts) != 2 or not all(count.isdecimal() for count in counts):
        raise ValueError(f"expected a monthly and a yearly count, such as 12,7, got {text!r}")
    return AlsoKeep(*map(int, counts))


def _parse_capacities(text: str) -> tuple[int, ...]:
    counts = [part.strip() for part in text.split(",")]
    if not all(count.isdecimal() and 1 <= int(count) <= MOST_BACKUPS for count in counts):
        raise ValueError(f"expected a number from 1 to {MOST_BACKUPS}, or one for each device, got {text!r}")
    return tuple(map(int, counts))


def _parse_chance(text: str) -> float:
    try:
        if 0 <= (chance := float(text[:-1]) / 100 if text.endswith("%") else float(text)) <= 1:
            return chance
    except ValueError:
        pass
    raise ValueError(f"expected a chance such as 20% or 0.2, got {text!r}")


def plot_option(help: str) -> Callable[[_Command], _Command]:
    """A flag that refuses a picture that cannot be made, before the command has done any work."""
    path_type = click.Path(dir_okay=False, writable=True, readable=False)
    return click.option(
        "--plot", metavar="FILE", type=path_type, callback=_parsed_by(_parse_picture), help=help
    )


def _parse_picture(path: str) -> str:
    if not path.lower().endswith((".svg", ".png")):
        raise ValueError(f"expected a name that ends in .svg or .png, got {path!r}")
    if not os.path.isdir(directory := os.path.dirname(path) or "."):
        raise ValueError(f"there is no directory {directory!r}")
    if not os.access(directory, os.W_OK):
        raise ValueError(f"the directory {directory!r} is not writable")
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
        click.option("--k", type=click.IntRange(1, MAX_DEVICES), metavar="K", help="Devices; default 8."),
        click.option(
            "--max-backups",
            metavar="N",
            callback=_parsed_by(_parse_capacities),
            help="The most backups on each device, or a list such as 30,8,1. Default: 1.",
        ),
        click.option(
            "--device-loss",
            metavar="P",
            callback=_parsed_by(_parse_chance),
            help="The chance that one of several devices is gone when it is needed. Default: 20%.",
        ),
        _duration_option("--swap-every", "Attach one device at a time, each in turn for this long."),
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
        click.option(
            "--also-keep",
            metavar="M,Y",
            callback=_parsed_by(_parse_also_keep),
            help="Keep a backup from each of so many months and years, whatever the policy.",
        ),
        click.option("--weights", metavar="FILE", help="Your own weights for the learned policy."),
        plot_option("Draw an SVG or a PNG."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@dataclass(frozen=True)
class Flags:
    """None stands for a flag that was not given."""

    k: int | None
    max_backups: tuple[int, ...] | None
    device_loss: float | None
    swap_every_s: float | None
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
    also_keep: AlsoKeep | None
    weights: str | None
    plot: str | None

    def over(self, base: Settings) -> Settings:
        """The base settings, changed by the flags that were given."""
        names = (
            "min_interval_s",
            "max_interval_s",
            "horizon_s",
            "typical_dwell_s",
            "keep",
            "also_keep",
            "weights",
        )
        given: dict[str, Any] = {name: getattr(self, name) for name in names if getattr(self, name)}
        if self.device_loss is not None:
            given["device_loss"] = self.device_loss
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

    def capacities(self, base: Sequence[int]) -> tuple[int, ...]:
        """Each device's bound. Devices that --k adds to those of `base` are like the largest of them."""
        if self.max_backups and len(self.max_backups) > 1:
            if self.k not in (None, len(self.max_backups)):
                message = f"--max-backups lists {len(self.max_backups)} devices, but --k is {self.k}"
                raise UsageError(message, "leave out --k, or give one number for all devices")
            return self.max_backups
        k = self.k or len(base)
        return self.max_backups * k if self.max_backups else resized(base, k)

    def warn_of_unused(self, capacities: Sequence[int]) -> None:
        if self.device_loss and (len(capacities) == 1 or max(capacities) == 1):
            print_warning("--device-loss counts only with several devices and --max-backups")
        if self.swap_every_s and len(capacities) == 1:
            print_warning("--swap-every has no effect on one device")


DEFAULT_K = 8


def describe_devices(settings: Settings, capacities: Sequence[int], swap_every_s: float | None) -> str:
    text = count_of(len(capacities), "device")
    if len(set(capacities)) > 1:
        text += f" with {', '.join(map(str, capacities[:-1]))} and {capacities[-1]} backups"
    elif capacities[0] > 1:
        text += f" with {capacities[0]} backups{' each' if len(capacities) > 1 else ''}"
    if swap_every_s and len(capacities) > 1:
        text += f", swapped every {format_duration(swap_every_s)}"
    if device_loss := counted_device_loss(settings, capacities):
        text += f", {100 * device_loss:g}% chance that one is gone"
    return text


def describe_setup(
    settings: Settings, capacities: Sequence[int], swap_every_s: float | None, real_dwell_s: float | None
) -> str:
    """With several backups on a device there is too much to say for one line."""
    separator = ", " if max(capacities) == 1 and not swap_every_s else ";\n"
    devices = describe_devices(settings, capacities, swap_every_s)
    lines = [devices + separator + describe_settings(settings, real_dwell_s)]
    if records := [f"{count} {period}" for period, count in asdict(settings.also_keep).items() if count]:
        lines.append(f"also keeping {' and '.join(records)}")
    return ";\n".join(lines)


def print_setup(caption: str, settings: Settings, duration_s: float) -> None:
    from policies.comparison import SETTLING_SHARE

    for line in caption.splitlines():
        print_wrapped(line)
    if SETTLING_SHARE * duration_s < settings.horizon_s:
        print_wrapped("So few --days overstate the loss: the backups do not yet reach the horizon.")


def devices_as_json(
    settings: Settings, capacities: Sequence[int], swap_every_s: float | None
) -> dict[str, object]:
    return {
        "k": len(capacities),
        "max_backups": list(capacities),
        "device_loss": counted_device_loss(settings, capacities),
        "swap_every_days": swap_every_s and swap_every_s / DAY_S,
    }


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
        "also_keep": asdict(settings.also_keep),
        "window": window and {**asdict(window), "weekdays": sorted(window.weekdays)},
    }
