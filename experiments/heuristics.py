"""What each heuristic of the accelerated step buys: python -m experiments.heuristics [--large].

Each is switched off in turn. The table gives the passes over all problems, and the problem that
suffers most: in passes, and in the objective that its fit reaches.
"""

import argparse
import contextlib
import math
import time
import warnings
from typing import Any
from unittest.mock import patch

import torch

import torch_sgphp as sg
from tests import known_effects
from tests.support import network
from torch_sgphp.analysis import CASES
from torch_sgphp.inference.variational import (
    curvature,
    hyperparameters,
    means,
    proposal,
    stepper,
    surrogate,
)

CASE = {"window": 100.0, "support": 6.0}
PREDICT = means.Linearised.predict


def problems() -> dict[str, tuple[sg.EventSequences, dict[str, Any]]]:
    def rhythm(t: Any) -> torch.Tensor:
        return 1 + 0.8 * (0.9 * torch.as_tensor(t)).sin()

    def spike(lag: Any) -> torch.Tensor:
        return 1.2 * (-(((torch.as_tensor(lag) - 4) / 0.15) ** 2)).exp()

    def ring(lag: Any) -> torch.Tensor:
        links = 0.3 * torch.eye(8) + 0.2 * torch.eye(8).roll(1, 0)
        return links[..., None] * 2 * (-2 * torch.as_tensor(lag)).exp()

    tail = sg.simulate((0.5, lambda lag: 0.06 / (lag + 0.01)), window=8000.0, support=30.0)
    shapes = {"covariates": {"x": "monotone"}, "marks": {"m": "u_shaped"}}
    return {
        "case 1": (CASES[1].simulate(100), CASE),
        "case 2": (CASES[2].simulate(100), CASE),
        "case 2, 5 sequences": (CASES[2].simulate(5), CASE),
        "case 2, 1,000 sequences": (CASES[2].simulate(1000), CASE),
        "10 independent fits": (CASES[2].simulate(10), CASE | {"batch_shape": (10,)}),
        "3 types": (network(100), CASE | {"num_types": 3}),
        "8 types": (sg.simulate(([0.2] * 8, ring), sequences=100, **CASE), CASE | {"num_types": 8}),
        "fast rhythm": (sg.simulate((rhythm, CASES[2].phi), sequences=50, **CASE), CASE),
        "narrow trigger": (sg.simulate((1.0, spike), sequences=20, **CASE), CASE),
        "Poisson": (sg.simulate((2.0, 0.0), sequences=50, **CASE), CASE),
        "power law": (tail, {"baseline": "constant", "support": 30.0, "lag_scale": "log"}),
        "effects": (
            known_effects.simulate(100, **shapes)[0],
            CASE | {"covariates": ["x"], "marks": ["m"]},
        ),
    }


def switches() -> dict[str, Any]:
    def no_miss(part: means.Linearised, step: torch.Tensor) -> tuple[torch.Tensor, ...]:
        gain, aim, miss = PREDICT(part, step)
        return gain, aim, 0 * miss

    def no_misfit(part: means.Linearised, _: torch.Tensor) -> means.MisfitCurvature:
        return means.MisfitCurvature(*[0 * part.local.misfit] * 2)

    return {
        "nothing": contextlib.nullcontext(),
        "the second-order correction": patch.object(means.Linearised, "predict", no_miss),
        "its cross terms": patch.object(means, "_with_cross_terms", lambda *given: given[-1]),
        "the learned ridge curvature": patch.object(proposal, "_learn_ridge", lambda _, new: new),
        "damping the bounds": patch.object(means, "_RHO_DAMPING", 0.0),
        "easing that damping late": patch.object(means, "_EARLY", 1e-9),
        "the misfit's curvature": patch.object(means.Linearised, "misfit_curvature", no_misfit),
        "the scan": patch.object(hyperparameters, "scan", lambda *given: given[2]),
        "the second step before learning": patch.object(stepper, "_LEARN_FROM", 1),
        "early measures of the curvature": patch.object(curvature, "_MEASURE_AT", ()),
    }


def table() -> None:
    found, every = {}, problems()
    print(
        "| switched off | passes | most passes added | most nats lost |\n| --- | --- | --- | --- |"
    )
    for name, switch in switches().items():
        with switch:
            found[name] = {
                key: sg.fit(sg.SGPHP(**arguments), data, progress=False)
                for key, (data, arguments) in every.items()
            }
        pairs = {key: (found["nothing"][key], found[name][key]) for key in every}
        added, slowest = max((new.passes - old.passes, key) for key, (old, new) in pairs.items())
        lost, worst = max((a.objective[-1] - b.objective[-1], key) for key, (a, b) in pairs.items())
        passes = sum(report.passes for report in found[name].values())
        cells = f"{added} ({slowest})" * (added > 0), f"{lost:.1f} ({worst})" * (lost >= 0.05)
        print(f"| {name} | {passes} | {' | '.join(cells)} |", flush=True)


def large() -> None:
    """Steps on the quadratic model, which begin at 1.5 million events."""
    data = CASES[2].simulate(20_000)
    for switch in (contextlib.nullcontext(), patch.object(surrogate, "_LEAST_EVENTS", math.inf)):
        with switch:
            began = time.process_time()
            report = sg.fit(sg.SGPHP(**CASE), data, progress=False)
        print(f"{report.passes} passes, {time.process_time() - began:.1f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="measure the surrogate steps instead")
    warnings.simplefilter("ignore")
    large() if parser.parse_args().large else table()
