"""The part of `backupd train` that belongs to the discrepancy objective."""

import os
import sys
from pathlib import Path
from typing import Any

import click

from policies.catalogue import MAX_DEVICES, MIN_DEVICES
from policies.training.discrepancy.recipes import DEFAULT_RECIPE, RECIPES
from scheduler.cli.output import print_json, print_table, print_warning, print_wrapped
from scheduler.cli.progress import progress_bar
from scheduler.cli.study.options import plot_option, require_extra
from scheduler.errors import BackupdError, UsageError

OPTIONS = [
    click.option(
        "--k",
        type=click.IntRange(MIN_DEVICES, MAX_DEVICES),
        metavar="K",
        help="discrepancy: the number of devices, not counting a fresh copy.",
    ),
    click.option(
        "--recipe",
        type=click.Choice(list(RECIPES)),
        help="discrepancy: the DDPG that made the ddpg policy's actors (actor), the value iteration that "
        "made the learned policy's networks (value), or the paper's DDPG, retuned to take a minute "
        "(fast, the default) or with its own hyperparameters, in hours (paper).",
    ),
    click.option(
        "--rounds",
        type=click.IntRange(min=1),
        metavar="N",
        help="discrepancy: train for this many rounds instead of the recipe's.",
    ),
    plot_option("discrepancy: draw the learning curve, as an SVG or a PNG."),
]


def run(
    *,
    seed: int,
    output: str | Path | None,
    resume: bool,
    as_json: bool,
    k: int | None = None,
    recipe: str | None = None,
    rounds: int | None = None,
    plot: str | None = None,
) -> None:
    if k is None:
        raise UsageError("training for the discrepancy objective needs --k", "for example: --k 5")
    path = Path(output or f"discrepancy-k{k}.npz")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise UsageError(f"cannot write the weights to {path}", "name a file in a writable directory")
    if plot and Path(plot).resolve() == path.resolve():
        raise UsageError(f"the picture would overwrite the weights in {path}", "give --plot another name")
    require_extra("train", "training", "torch")

    record = _train_with_progress(k, recipe or DEFAULT_RECIPE, seed, rounds, path, resume)
    greedy_mean_q = _greedy_mean_q(k)
    if plot:
        from scheduler.cli.study.learning_curve import draw_learning_curve

        draw_learning_curve(plot, record, greedy_mean_q)
    if as_json:
        print_json({"output": str(path), **record})
    else:
        _print_summary(record, path)
    _warn_if_poor(record["best"], greedy_mean_q)


def _train_with_progress(
    k: int, recipe: str, seed: int, rounds: int | None, path: Path, resume: bool
) -> dict[str, Any]:
    from policies.training.discrepancy.run import Training, checkpoint_path, train

    with progress_bar() as show:

        def report(done: int, total: int, best: dict[str, float]) -> None:
            label = f"round {done} of {total}: best mean q {best['mean_q']:.4f}, pace {best['pace']:.2f}"
            show(label, done, total)
            if not sys.stderr.isatty():
                click.echo(label, err=True)

        try:
            return train(Training(k, recipe, seed, rounds), path, resume, report)
        except KeyboardInterrupt:
            hint = "repeat the command with --resume" if checkpoint_path(path).exists() else ""
            raise BackupdError("training was interrupted", hint) from None


def _print_summary(record: dict[str, Any], path: Path) -> None:
    columns = ("mean_q", "max_q", "mean_step", "pace")
    scores = {"untrained": record["untrained"], f"best (round {record['best_round']})": record["best"]}
    rows = [[label, *(f"{score[name]:.4f}" for name in columns)] for label, score in scores.items()]
    print_table(["policy", "mean q", "max q", "mean D", "pace"], rows, right=range(1, 5))
    click.echo()
    print_wrapped(f"Wrote {path}. To use it, set policy.weights, and `objective: discrepancy`.", indent=0)


def _greedy_mean_q(k: int) -> float:
    from policies.discrepancy.evaluation import evaluate
    from policies.discrepancy.greedy import Greedy

    return evaluate(Greedy(), k).mean_q


def _warn_if_poor(best: dict[str, float], greedy_mean_q: float) -> None:
    from policies.discrepancy.evaluation import MIN_PACE

    if best["pace"] < MIN_PACE:
        print_warning(f"the pace is below {MIN_PACE:.2f}: this policy gains by standing still")
    elif best["mean_q"] > greedy_mean_q + 0.01:
        print_warning(
            f"greedy does better (mean q {greedy_mean_q:.4f}); try more --rounds, or --recipe actor"
        )
