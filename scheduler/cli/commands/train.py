"""`backupd train`: make weights for the learned policy."""

from collections.abc import Callable
from typing import Any

import click

from policies.model import OBJECTIVES
from scheduler.cli import train_discrepancy
from scheduler.cli.output import json_option
from scheduler.cli.study import train_exposure
from scheduler.errors import UsageError


def _discrepancy_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(train_discrepancy.OPTIONS):
        command = option(command)
    return command


@click.command(
    "train",
    epilog="""\b
Examples:
  backupd train --effort 0.1 --output mine.npz
  backupd simulate --weights mine.npz
  backupd train --objective discrepancy --k 5""",
)
@click.option("--objective", type=click.Choice(OBJECTIVES), default="exposure", show_default=True)
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True, metavar="N")
@click.option("--output", metavar="FILE", help="Default: exposure.npz, or discrepancy-kK.npz.")
@click.option("--resume", is_flag=True, help="Carry on from the checkpoint beside the output.")
@click.option(
    "--effort",
    type=float,
    metavar="SHARE",
    help="exposure: how long to train, where 1 (the default) made the shipped weights.",
)
@_discrepancy_options
@json_option
def command(
    objective: str,
    seed: int,
    output: str | None,
    resume: bool,
    effort: float | None,
    as_json: bool,
    **others: Any,
) -> None:
    """Train the learned policy and write its weights.

    Trained weights are shipped, so this is only for experiments. It needs the `train` extra. To use the
    result, set policy.weights in the config.
    """
    if objective == "discrepancy":
        if effort is not None:
            raise UsageError("--effort is for the exposure objective", "use --rounds")
        train_discrepancy.run(seed=seed, output=output, resume=resume, as_json=as_json, **others)
        return
    for name, value in others.items():
        if value is not None:
            hint = "add --objective discrepancy; one set of exposure weights serves every k"
            raise UsageError(f"--{name} is for the discrepancy objective", hint)
    train_exposure.run(seed, 1.0 if effort is None else effort, output, resume, as_json)
