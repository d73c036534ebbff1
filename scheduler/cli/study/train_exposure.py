"""The part of `backupd train` that belongs to the exposure objective."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from policies.model import DAY_S, Settings
from scheduler.cli.output import print_json, print_table, print_wrapped
from scheduler.cli.progress import progress_bar
from scheduler.cli.study.figures import three_digits
from scheduler.cli.study.options import require_extra
from scheduler.errors import BackupdError, UsageError

if TYPE_CHECKING:
    from policies.training.exposure.search import Recipe
    from policies.training.several.search import JointRecipe

_MAX_EFFORT = 100
_REPORTED_KS = (3, 4, 6, 8, 12, 16)


def run(seed: int, effort: float, output: str | None, resume: bool, as_json: bool) -> None:
    if not 0 < effort <= _MAX_EFFORT:
        raise UsageError(f"--effort must be above 0 and at most {_MAX_EFFORT}, not {effort:g}")
    path = Path(output or "exposure.npz")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise UsageError(f"cannot write the weights to {path}", "name a file in a writable directory")
    require_extra("train", "training", "cma", "numba")
    record = _train_with_progress(seed, effort, path, resume)
    results = [_daily_losses(k, path) for k in _REPORTED_KS]
    if as_json:
        print_json({"output": str(path), **record, "daily_backups": results})
        return
    click.echo("Expected avoidable loss in days, with one backup a day:")
    rows = [
        [str(row["k"]), three_digits(row["learned_days"]), three_digits(row["greedy_days"])]
        for row in results
    ]
    print_table(["k", "trained", "greedy"], rows, right=range(3))
    click.echo()
    print_wrapped(f"Wrote {path}. To use it, set policy.weights in the config.", indent=0)


def _train_with_progress(seed: int, effort: float, path: Path, resume: bool) -> dict[str, Any]:
    from policies.training.exposure.run import checkpoint_path, train

    announced: set[str] = set()
    with progress_bar() as show:

        def report(recipe: "Recipe", done: int, total: int) -> None:
            counts = " to ".join(map(str, sorted({recipe.first_k, recipe.last_k})))
            announce(f"training for k = {counts}", done, total)

        def report_joint(recipe: "JointRecipe", done: int, total: int) -> None:
            announce(f"training for {recipe.first_total} to {recipe.last_total} backups in all", done, total)

        def announce(label: str, done: int, total: int) -> None:
            show(label, done, total)
            if not sys.stderr.isatty() and label not in announced:
                announced.add(label)
                click.echo(label, err=True)

        try:
            return train(seed, effort, path, resume, report, report_joint)
        except KeyboardInterrupt:
            hint = "repeat the command with --resume" if checkpoint_path(path).exists() else ""
            raise BackupdError("training was interrupted", hint) from None


def _daily_losses(k: int, path: Path) -> dict[str, float]:
    from policies.comparison import settings_of, try_out
    from policies.exposure.score import standard_period_s

    daily = Settings(min_interval_s=DAY_S, weights=str(path))
    duration_s = standard_period_s(daily)[1]
    outcomes = {name: try_out(settings_of(name, daily), k, duration_s) for name in ("learned", "greedy")}
    return {"k": k, **{f"{name}_days": outcome.score.loss_s / DAY_S for name, outcome in outcomes.items()}}
