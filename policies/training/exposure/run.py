"""Train every band of device counts in turn, and write the weights."""

from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from policies.exposure.networks import Floats, to_arrays
from policies.model import PolicyError
from policies.training.exposure.search import Recipe, train_band
from policies.weights import load_weights, save_weights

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


def checkpoint_path(output: Path) -> Path:
    return output.with_name(f"{output.name}.checkpoint")


def train(
    seed: int, effort: float, output: Path, resume: bool, report: Callable[[Recipe, int, int], None]
) -> dict[str, Any]:
    """Return the record saved with the weights. `report` gets the generations done, and their total."""
    recipes = [_scaled(recipe, effort) for recipe in RECIPES]
    record = {
        "objective": "exposure",
        "seed": seed,
        "settings": {"effort": effort, "bands": [as_record(recipe) for recipe in recipes]},
        "command": f"backupd train --objective exposure --seed {seed} --effort {effort:g}",
    }
    checkpoint = checkpoint_path(output)
    bands = _restore(checkpoint, record) if resume else {}
    total = sum(recipe.generations for recipe in recipes)
    for recipe in [recipe for recipe in recipes if recipe.first_k not in bands]:
        done = sum(it.generations for it in recipes if it.first_k in bands)
        for generation, parameters in enumerate(train_band(recipe, seed), 1):
            bands[recipe.first_k] = parameters
            report(recipe, done + generation, total)
        save_weights(checkpoint, to_arrays(bands), record)
    checkpoint.replace(output)
    return record


def as_record(recipe: Recipe) -> dict[str, float]:
    return {name: value for name, value in asdict(recipe).items() if value}


def _scaled(recipe: Recipe, effort: float) -> Recipe:
    trials = max(2, round(recipe.trials * min(1.0, 10 * effort)))
    return replace(recipe, generations=max(2, round(recipe.generations * effort)), trials=trials)


def _restore(checkpoint: Path, record: dict[str, Any]) -> dict[int, Floats]:
    if not checkpoint.exists():
        raise PolicyError(f"there is no checkpoint at {checkpoint}", "start without --resume")
    arrays, saved = load_weights(checkpoint, "exposure")
    if saved.get("command") != record["command"]:
        message = f"the checkpoint at {checkpoint} was made by `{saved.get('command')}`"
        raise PolicyError(message, "give the same --seed and --effort, or start without --resume")
    # Bands are trained apart, so each stays good for as long as its own recipe does.
    unchanged = {
        band["first_k"] for band in record["settings"]["bands"] if band in saved["settings"]["bands"]
    }
    bands = zip(arrays["band_starts"].tolist(), arrays["parameters"], strict=True)
    return {first_k: parameters for first_k, parameters in bands if first_k in unchanged}
