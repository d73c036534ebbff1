"""Train every band in turn, for one backup on each device and then for several, and write the weights."""

from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from policies.exposure.networks import Floats, to_arrays
from policies.model import MOST_BACKUPS, PolicyError
from policies.several import network as joint_network
from policies.training.exposure.search import Recipe, train_band
from policies.training.several.search import JointRecipe, train_joint_band
from policies.weights import Arrays, load_weights, save_weights

# Few devices need the most training: greedy is poorest there, and the cheapest to simulate.
RECIPES = (
    Recipe(first_k=2, last_k=2, generations=220, trials=32, step_size=0.4),
    Recipe(first_k=3, last_k=3, generations=300, trials=32, step_size=0.3, daily_weight=0.7),
    Recipe(first_k=4, last_k=4, generations=280, trials=24, step_size=0.1, daily_weight=6.0, scouts=4),
    Recipe(first_k=5, last_k=6, generations=220, trials=24, step_size=0.2, daily_weight=2.0),
    Recipe(first_k=7, last_k=11, generations=250, trials=20, step_size=0.12, daily_weight=2.5),
    Recipe(first_k=12, last_k=23, generations=110, trials=16, step_size=0.08, daily_weight=2.5),
    Recipe(first_k=24, last_k=64, generations=40, trials=12, step_size=0.05),
)
JOINT_RECIPES = (
    JointRecipe(2, 6, generations=500, pairs=96, spread=0.08, learning_rate=0.03),
    JointRecipe(7, 12, generations=600, pairs=96, spread=0.05, learning_rate=0.02),
    JointRecipe(13, 32, generations=350, pairs=64, spread=0.04, learning_rate=0.012),
    JointRecipe(33, 8 * MOST_BACKUPS, generations=120, pairs=40, spread=0.03, learning_rate=0.006),
)

Bands = dict[int, Floats]


def checkpoint_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.checkpoint")


def train(
    seed: int,
    effort: float,
    output: Path,
    resume: bool,
    report: Callable[[Recipe, int, int], None],
    report_joint: Callable[[JointRecipe, int, int], None] = lambda recipe, done, total: None,
) -> dict[str, Any]:
    """Return the record saved with the weights. The reports get the generations done, and their total."""
    recipes = [_scaled(recipe, effort) for recipe in RECIPES]
    joint_recipes = [_scaled_joint(recipe, effort) for recipe in JOINT_RECIPES]
    settings = {"bands": list(map(as_record, recipes)), "joint_bands": list(map(as_record, joint_recipes))}
    record = {
        "objective": "exposure",
        "joint_version": joint_network.JOINT_VERSION,
        "seed": seed,
        "settings": {"effort": effort, **settings},
        "command": f"backupd train --objective exposure --seed {seed} --effort {effort:g}",
    }
    checkpoint = checkpoint_path(output)
    bands, joint_bands = _restore(checkpoint, record) if resume else ({}, {})
    done = 0
    total = sum(recipe.generations for recipe in recipes) + sum(joint.generations for joint in joint_recipes)
    for recipe in recipes:
        if recipe.first_k not in bands:
            for generation, parameters in enumerate(train_band(recipe, seed), 1):
                bands[recipe.first_k] = parameters
                report(recipe, done + generation, total)
            save_weights(checkpoint, _arrays(bands, joint_bands), record)
        done += recipe.generations
    for joint in joint_recipes:
        if joint.first_total not in joint_bands:
            for generation, parameters in enumerate(train_joint_band(joint, seed), 1):
                joint_bands[joint.first_total] = parameters
                report_joint(joint, done + generation, total)
            save_weights(checkpoint, _arrays(bands, joint_bands), record)
        done += joint.generations
    checkpoint.replace(output)
    return record


def as_record(recipe: Recipe | JointRecipe) -> dict[str, float]:
    return {name: value for name, value in asdict(recipe).items() if value}


def _arrays(bands: Bands, joint_bands: Bands) -> Arrays:
    return {**to_arrays(bands), **joint_network.to_arrays(joint_bands)}


def _scaled(recipe: Recipe, effort: float) -> Recipe:
    trials = max(2, round(recipe.trials * min(1.0, 10 * effort)))
    return replace(recipe, generations=max(2, round(recipe.generations * effort)), trials=trials)


def _scaled_joint(recipe: JointRecipe, effort: float) -> JointRecipe:
    pairs = max(2, round(recipe.pairs * min(1.0, 10 * effort)))
    return replace(recipe, generations=max(2, round(recipe.generations * effort)), pairs=pairs)


def _restore(checkpoint: Path, record: dict[str, Any]) -> tuple[Bands, Bands]:
    if not checkpoint.exists():
        raise PolicyError(f"there is no checkpoint at {checkpoint}", "start without --resume")
    arrays, saved = load_weights(checkpoint, "exposure")
    if saved.get("command") != record["command"]:
        message = f"the checkpoint at {checkpoint} was made by `{saved.get('command')}`"
        raise PolicyError(message, "give the same --seed and --effort, or start without --resume")

    def still_good(recipes: str, first: str, starts: str, parameters: str) -> Bands:
        # Bands are trained apart, so each stays good for as long as its own recipe does.
        saved_recipes = saved["settings"].get(recipes, [])
        unchanged = {band[first] for band in record["settings"][recipes] if band in saved_recipes}
        bands = zip(arrays.get(starts, ()), arrays.get(parameters, ()), strict=True)
        return {int(start): row for start, row in bands if start in unchanged}

    return (
        still_good("bands", "first_k", "band_starts", "parameters"),
        still_good("joint_bands", "first_total", "joint_starts", "joint_parameters"),
    )
