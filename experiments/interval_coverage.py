"""How often 90% intervals cover the truth, over simulated sets of 20 sequences.

python experiments/interval_coverage.py [--sets 100]
"""

import argparse
import warnings

import numpy as np
import torch

import torch_sgphp as sg
from torch_sgphp.analysis import CASES, Case

PROCESSES = {
    "case 1": CASES[1],
    "case 2": CASES[2],
    "weak, delayed": Case(
        lambda t: 0.6 + t / 100, lambda lag: 0.15 * (-((lag - 2.5) ** 2) / 1.2).exp(), 100.0, 6.0
    ),
}


def covered(case: Case, model: sg.SGPHP, *, raw: bool) -> list[float]:
    """The share of mu and of phi covered, where above 5% of its maximum; then the ratio's."""
    shares = []
    curves = (model.baseline, case.mu, case.window), (model.trigger, case.phi, case.support)
    for rate, truth, length in curves:
        x = torch.linspace(0, length, 201, dtype=torch.float64)
        x = x[truth(x) > 0.05 * truth(x).max()]
        low, high = rate.mean_field_interval(x) if raw else rate.interval(x)
        shares.append(float(((low <= truth(x)) & (truth(x) <= high)).double().mean()))
    low, high = model.branching_ratio_interval()
    if raw:
        ratios = model.trigger.axis.total(model.trigger.mean_field_draws(2000))
        low, high = ratios.quantile(ratios.new_tensor([0.05, 0.95]))
    return [*shares, float(low <= case.branching_matrix.item() <= high), float(high - low)]


def study(name: str, inference: str, sets: int, *, told_support: bool = True) -> None:
    case, rows, unconverged = PROCESSES[name], {}, 0
    label = inference if told_support else '`support="auto"`'
    for seed in range(sets):
        model = sg.SGPHP(case.window, case.support if told_support else "auto", inference=inference)
        unconverged += not sg.fit(model, case.simulate(20, seed=seed), progress=False).converged
        rows.setdefault(label, []).append(covered(case, model, raw=False))
        if label == "mean_field":
            rows.setdefault("raw mean field", []).append(covered(case, model, raw=True))
    for method, values in rows.items():
        mu, phi, ratio, width = np.mean(values, 0)
        cells = f"{mu:.0%} | {phi:.0%} | {ratio:.0%} | {width:.3f} | {unconverged}"
        print(f"| {name} | {method} | {sets} | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| process | method | sets | mu | phi | ratio | its width | not converged |")
    for name in PROCESSES:
        study(name, "mean_field", arguments.sets)
        study(name, "mean_field", arguments.sets, told_support=False)
        if name.startswith("case"):
            study(name, "em", arguments.sets)


if __name__ == "__main__":
    main()
