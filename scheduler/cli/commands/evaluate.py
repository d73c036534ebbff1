"""`backupd evaluate`: the paper's table."""

from typing import TYPE_CHECKING

import click

from policies.catalogue import MAX_DEVICES, MIN_DEVICES
from scheduler.cli.output import json_option, print_json, print_table
from scheduler.cli.study.options import plot_option
from scheduler.errors import UsageError

if TYPE_CHECKING:
    from policies.discrepancy.evaluation import Evaluation

_RANKS_WITHOUT_A_PERIOD = 25


@click.command(
    "evaluate",
    epilog="""\b
Examples:
  backupd evaluate
  backupd evaluate --k 8 --policy worst-case --json
  backupd evaluate --k 8 --policy ddpg --plot backups.svg
  backupd evaluate --weights discrepancy-k5.npz""",
)
@click.option(
    "--k",
    type=click.IntRange(MIN_DEVICES, MAX_DEVICES),
    metavar="K",
    help="The number of devices. Default: every k that has a shipped scheme.",
)
@click.option(
    "--policy",
    type=click.Choice(["learned", "ddpg", "greedy", "worst-case"]),
    default="learned",
    show_default=True,
)
@click.option("--weights", type=click.Path(), metavar="FILE", help="Evaluate your own trained network.")
@plot_option("Draw the backups over time for one k, as an SVG or a PNG.")
@json_option
def command(k: int | None, policy: str, weights: str | None, plot: str | None, as_json: bool) -> None:
    """Score a policy by the discrepancy objective, as the paper does.

    Takes 250 actions from evenly spread backups. q is k+1 times the largest gap's share of history;
    lower is better. D is the factor by which history grows between backups, and pace is k times the
    mean of ln D. The sequence lists the overwritten backups by age, 0 being the oldest.
    """
    from policies.discrepancy.evaluation import evaluate
    from policies.discrepancy.schemes import built_in_scheme, load_network

    if weights is not None and policy != "learned":
        has = "uses only the shipped actors" if policy == "ddpg" else "has no weights"
        raise UsageError(f"the {policy} policy {has}", "leave out --weights or --policy")
    ks = [k] if k else _default_ks(policy, weights)
    if plot and len(ks) > 1:
        raise UsageError("--plot draws one number of devices", "add --k, for example: --k 8")
    results = []
    for device_count in ks:
        scheme = (
            load_network(weights, device_count)
            if weights is not None
            else built_in_scheme(policy, device_count)
        )
        results.append(evaluate(scheme, device_count))
    if plot:
        from scheduler.cli.study.backups_over_time import draw_backups_over_time

        draw_backups_over_time(plot, results[0], scheme.description)
    if as_json:
        reports = [_report(policy, scheme.description, result) for result in results]
        print_json(reports[0] if len(reports) == 1 else reports)
        return
    click.echo(f"{policy}: {scheme.description}\n")
    header = ["k", "mean reward", "mean q", "max q", "mean D", "pace", "period", "sequence"]
    print_table(header, [_row(result) for result in results], right=range(7))


def _default_ks(policy: str, weights: str | None) -> list[int]:
    from policies.discrepancy.schemes import OBJECTIVE, SHIPPED_KS
    from policies.discrepancy.worst_case import SEQUENCES
    from policies.weights import load_weights

    if weights is None:
        return list(SEQUENCES if policy == "worst-case" else SHIPPED_KS)
    k = load_weights(weights, OBJECTIVE)[1].get("k")
    if not isinstance(k, int) or k < MIN_DEVICES:
        raise UsageError(f"the weights in {weights} do not say which k they are for", "give --k")
    return [k]


def _row(result: "Evaluation") -> list[str]:
    figures = (result.mean_reward, result.mean_q, result.max_q, result.mean_step, result.pace)
    sequence = " ".join(map(str, result.cycle or result.ranks[-_RANKS_WITHOUT_A_PERIOD:]))
    period = str(len(result.cycle)) if result.cycle else "none"
    return [str(result.k), *(f"{figure:.3f}" for figure in figures), period, sequence]


def _report(policy: str, scheme: str, result: "Evaluation") -> dict[str, object]:
    return {
        "k": result.k,
        "policy": policy,
        "scheme": scheme,
        "mean_reward": result.mean_reward,
        "mean_q": result.mean_q,
        "max_q": result.max_q,
        "mean_step": result.mean_step,
        "pace": result.pace,
        "period": len(result.cycle) if result.cycle else None,
        "sequence": result.cycle,
        "actions": [
            {"device": rank, "step": step} for rank, step in zip(result.ranks, result.steps, strict=True)
        ],
    }
