"""How well known effects are recovered: python -m experiments.effect_recovery [SETS]."""

import sys
import warnings

import numpy as np

import torch_sgphp as sg
from tests.known_effects import SUPPORT, WINDOW, middle, simulate, with_mean_one

SHAPES = ["monotone", "u_shaped", "categorical", "useless"]
SEQUENCES, FIRST_SEED = 100, 1000


def fitted(data: sg.EventSequences, **effects: list[str]) -> sg.SGPHP:
    sg.fit(model := sg.SGPHP(WINDOW, SUPPORT, **effects), data, progress=False)
    return model


def recovery(kind: str, shape: str, seed: int) -> tuple[float, float]:
    """The largest relative error over the middle 90% of the values, and the share covered."""
    data, values = simulate(SEQUENCES, **{kind: {"x": shape}}, seed=seed)
    effect, x = fitted(data, **{kind: ["x"]}).effects["x"], middle(values["x"])
    truth = with_mean_one(shape, values["x"])(x)
    low, high = (end.numpy() for end in effect.interval(x))
    return np.abs(effect(x).numpy() / truth - 1).max(), ((low <= truth) & (truth <= high)).mean()


def main(sets: int) -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + sets)
    print(
        "| effect | shape | median error | worst error | covered |\n| --- | --- | --- | --- | --- |"
    )
    for kind, shapes in (("covariates", SHAPES), ("marks", [*SHAPES, "magnitude", "followers"])):
        for shape in shapes:
            errors, covered = zip(*(recovery(kind, shape, seed) for seed in seeds), strict=True)
            cells = f"{np.median(errors):.1%} | {max(errors):.1%} | {np.mean(covered):.0%}"
            print(f"| {kind[:-1]} | {shape} | {cells} |", flush=True)
    ratios = []
    for seed in seeds:
        data, _ = simulate(SEQUENCES, covariates={"x": "monotone"}, step=20.0, ratio=0.2, seed=seed)
        ratios.append([float(fitted(data, covariates=x).branching_ratio()) for x in ([], ["x"])])
    for name, found in zip(("without", "with"), np.transpose(ratios), strict=True):
        print(f"a ratio of 0.2, {name} its slow covariate: {min(found):.3f} to {max(found):.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
