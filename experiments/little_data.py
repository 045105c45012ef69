"""Single sequences, and sparse networks: python -m experiments.little_data [SEED]."""

import sys
import warnings
from typing import Any

import torch

import torch_sgphp as sg
from torch_sgphp.analysis import CASES, Case

FITS, FRESH, NETWORKS, TYPES = 100, 10, 8, 10


def decay(lag: Any) -> torch.Tensor:
    return 2 * (-2 * torch.as_tensor(lag)).exp()


PROCESSES = {
    "case 1": CASES[1],
    "case 2": CASES[2],
    "Poisson, with case 2's rhythm": Case(lambda t: 2.2 * CASES[2].mu(t), 0.0, 100.0, 6.0),
    "Poisson, constant": Case(2.5, 0.0, 100.0, 6.0),
    "Poisson, with four cycles": Case(
        lambda t: 2.5 + 2 * (torch.as_tensor(t) / 4).sin(), 0.0, 100.0, 6.0
    ),
    "a prompt trigger": Case(1.5, lambda lag: 0.4 * decay(lag), 100.0, 6.0),
    "a delayed trigger": Case(
        1.5, lambda lag: 0.35 * (-2 * (torch.as_tensor(lag) - 4) ** 2).exp(), 100.0, 6.0
    ),
}


def single_sequences(seed: int) -> None:
    print("| process | events | nats below the truth | true ratio | fitted | covered | its width |")
    for name, case in PROCESSES.items():
        data, truth = case.simulate(FITS, seed=seed), float(case.branching_matrix)
        model = sg.SGPHP(case.window, case.support, batch_shape=(FITS,))
        sg.fit(model, data, progress=False)
        fresh = (case.simulate(FITS, seed=seed + 1 + i) for i in range(FRESH))
        loss = torch.cat([case.log_likelihood(x) - model.log_likelihood(x) for x in fresh]).mean()
        low, high = model.branching_ratio_interval()
        covered = ((low <= truth) & (truth <= high)).double().mean()
        cells = f"{data.num_events / FITS:.0f} | {loss:.1f} | {truth:.2f}"
        cells += (
            f" | {model.branching_ratio().mean():.2f} | {covered:.0%} | {(high - low).mean():.2f}"
        )
        print(f"| {name} | {cells} |", flush=True)


def networks(seed: int) -> None:
    """Each type has a link of 0.2 to 0.3 to itself or not, and likewise to one other."""
    found, real, covered, events = [], [], [], []
    for each in range(seed, seed + NETWORKS):
        torch.manual_seed(each)
        links = torch.eye(TYPES)[torch.randperm(TYPES)].maximum(torch.eye(TYPES))
        matrix = links * (torch.rand_like(links) < 0.8) * (0.2 + 0.1 * torch.rand_like(links))
        delay = 3 * torch.rand(TYPES, TYPES, 1) * (torch.rand(TYPES, TYPES, 1) < 0.5)

        def phi(lag: Any, matrix: torch.Tensor = matrix, delay: torch.Tensor = delay) -> Any:
            since = torch.as_tensor(lag) - delay
            return matrix[..., None] * (-2 * since**2).exp() / (0.627 * (1 + (1.414 * delay).erf()))

        case = Case([0.2] * TYPES, phi, 4000.0, 6.0)
        data = case.simulate(1, seed=each)
        model = sg.SGPHP(baseline="constant", support=6.0, num_types=TYPES)
        sg.fit(model, data, progress=False)
        low, high = model.branching_matrix_interval()
        found.append(model.link_probability())
        real.append(matrix > 0)
        covered.append((low <= case.branching_matrix) & (case.branching_matrix <= high))
        events.append(data.types.bincount())
    sure, real, covered = torch.cat(found) > 0.9, torch.cat(real), torch.cat(covered)
    print(f"events of a type: {torch.cat(events).min()} to {torch.cat(events).max()}")
    for name, which in (("absent", ~real), ("real", real)):
        print(
            f"{name} links: {sure[which].sum()} of {which.sum()} have a probability over 0.9, "
            f"and {covered[which].double().mean():.0%} are covered"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first = int(sys.argv[1]) if len(sys.argv) > 1 else 5000
    networks(first)
    single_sequences(first)
