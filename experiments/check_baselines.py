"""Check the baselines against other libraries on the same data.

python experiments/check_baselines.py tick
python experiments/check_baselines.py easytpp FOLDER    (with train.csv, dev.csv and test.csv)
"""

from __future__ import annotations

import argparse
import copy
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import torch
from scipy.integrate import trapezoid
from scipy.optimize import minimize_scalar
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

import torch_sgphp as sg
from torch_sgphp import baselines


def simulate_with_tick(trigger: object, end: float, seed: int) -> sg.EventSequences:
    """One sequence of a Hawkes process whose baseline is 1."""
    from tick.hawkes import SimuHawkes

    process = SimuHawkes(kernels=[[trigger]], baseline=[1.0], end_time=end, seed=seed + 1)
    process.verbose = False
    process.simulate()
    return sg.EventSequences.from_arrays(process.timestamps, end=end)


def exponential_against_tick(seed: int = 0, end: float = 10_000.0) -> dict[str, list[float]]:
    """Baseline, branching ratio and decay. tick takes the decay as given, so we search over it."""
    from tick.hawkes import HawkesKernelExp, ModelHawkesExpKernLogLik
    from tick.prox import ProxPositive
    from tick.solver import AGD

    data = simulate_with_tick(HawkesKernelExp(0.5, 2.0), end, seed)
    ours = baselines.ExponentialHawkes().fit(data, data)

    def fit(decay: float) -> tuple[float, np.ndarray]:
        model = ModelHawkesExpKernLogLik(decay).fit(data.to_arrays(), end_times=end)
        solver = AGD(step=0.5, linesearch=False, tol=1e-13, max_iter=1000, verbose=False)
        solution = solver.set_model(model).set_prox(ProxPositive()).solve(np.array([1.5, 0.3]))
        return model.loss(solution), solution

    decay = minimize_scalar(lambda decay: fit(decay)[0], bounds=(0.5, 8.0)).x
    return {
        "truth": [1.0, 0.5, 2.0],
        "ours": [ours.rates.item(), ours.branching.item(), ours.decays.item()],
        "tick": [*fit(decay)[1].tolist(), float(decay)],
    }


def wiener_hopf_against_tick(seed: int = 0, end: float = 50_000.0) -> dict[str, list[float]]:
    """Baselines, branching ratios, and distances between curves, for phi = 0.25 sin on [0, pi]."""
    from tick.hawkes import HawkesConditionalLaw, HawkesKernelTimeFunc

    def truth(lag: np.ndarray) -> np.ndarray:
        return 0.25 * np.sin(np.minimum(lag, np.pi))

    grid = np.linspace(0.0, np.pi, 200)
    trigger = HawkesKernelTimeFunc(t_values=grid, y_values=truth(grid))
    data = simulate_with_tick(trigger, end, seed)
    validation = simulate_with_tick(trigger, end / 4, seed + 1000)
    ours = baselines.WienerHopf(support=4.0).fit(data, validation)
    peer = HawkesConditionalLaw(delta_lag=0.2, max_lag=8.0, max_support=4.0, n_quad=50)
    peer.fit(data.to_arrays())

    lag, theirs = peer.kernels[0][0]
    mine = ours.trigger(lag).numpy()

    def distance(a: np.ndarray, b: np.ndarray) -> float:
        return float(np.sqrt(trapezoid((a - b) ** 2, lag) / 4.0))

    return {
        "truth": [1.0, 0.5, 0.0],
        "ours": [ours.rate, float(ours.mass.sum()), distance(mine, truth(lag))],
        "tick": [peer.baseline.item(), peer.kernels_norms.item(), distance(theirs, truth(lag))],
        "between": [distance(mine, theirs)],
    }


def read_easytpp(path: Path) -> sg.EventSequences:
    groups = [group for _, group in pd.read_csv(path).groupby("seq_idx")]
    times = [group["time_since_start"].to_numpy() for group in groups]
    types = [group["type_event"].to_numpy() for group in groups]
    return sg.EventSequences.from_arrays(times, end=[t[-1] for t in times], types=types)


class PeerNHP:
    """easy-tpp's NHP, trained on its own loss and stopped early on validation data."""

    def __init__(self, num_types: int, seed: int) -> None:
        from easy_tpp.model import NHP

        torch.manual_seed(seed)
        self.num_types = num_types
        config = SimpleNamespace(
            hidden_size=32,
            loss_integral_num_sample_per_step=20,
            use_mc_samples=False,
            num_event_types=num_types,
            num_event_types_pad=num_types + 1,
            pad_token_id=num_types,
            thinning=None,
            gpu=-1,
            model_specs={},
        )
        self.network = NHP(config)

    def batch(self, data: sg.EventSequences) -> tuple[Tensor, Tensor, Tensor, Tensor, None]:
        lengths = data.lengths.tolist()
        times = pad_sequence(data.times.split(lengths), batch_first=True)
        types = pad_sequence(data.types.split(lengths), True, self.num_types)
        mask = types < self.num_types
        gaps = times.diff(prepend=times[:, :1]) * mask
        return times.float(), gaps.float(), types, mask, None

    def fit(self, train: sg.EventSequences, validation: sg.EventSequences) -> None:
        optimizer = torch.optim.Adam(self.network.parameters(), lr=1e-2)
        plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, "max", 0.5, patience=3)
        history = []
        for _ in range(100):
            for picked in torch.randperm(len(train)).split(64):
                loss, count = self.network.loglike_loss(self.batch(train[picked]))
                optimizer.zero_grad()
                (loss / count).backward()
                optimizer.step()
            history.append((self.per_event(validation), copy.deepcopy(self.network.state_dict())))
            plateau.step(history[-1][0])
            best = int(np.argmax([value for value, _ in history]))
            if len(history) - best > 10:
                break
        self.network.load_state_dict(history[best][1])

    @torch.no_grad()
    def per_event(self, data: sg.EventSequences, points: int = 20) -> float:
        """Its own score, with a trapezoid rule of so many points in each gap."""
        self.network.loss_integral_num_sample_per_step = points
        parts = torch.arange(len(data)).split(max(1000 // points, 1))
        loss, count = np.sum([self.network.loglike_loss(self.batch(data[p])) for p in parts], 0)
        self.network.loss_integral_num_sample_per_step = 20
        assert count == baselines.scored_events(data, convention="easytpp").sum()
        return float(-loss / count)


def lstm_against_easytpp(folder: Path, seed: int = 0) -> dict[str, float]:
    """Test log-likelihoods per event, with the first event given and no final survival."""
    train, dev, test = (read_easytpp(folder / f"{name}.csv") for name in ("train", "dev", "test"))
    ours = baselines.NeuralHawkes(convention="easytpp", seed=seed).fit(train, dev)
    total = baselines.log_likelihood(ours.score(test), test, convention="easytpp").sum()
    peer = PeerNHP(ours.num_types, seed)
    peer.fit(train, dev)
    return {
        "ours": float(total / baselines.scored_events(test, convention="easytpp").sum()),
        "easy-tpp, 20 points": peer.per_event(test),
        "easy-tpp, 1000 points": peer.per_event(test, 1000),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description="Check the baselines against other libraries.")
    parser.add_argument("--seed", type=int, default=0)
    peers = parser.add_subparsers(dest="peer", required=True)
    peers.add_parser("tick")
    peers.add_parser("easytpp").add_argument("folder", type=Path)
    options = parser.parse_args()
    if options.peer == "tick":
        results = {
            "exponential (baseline, ratio, decay)": exponential_against_tick(options.seed),
            "Wiener-Hopf (baseline, ratio, RMS error)": wiener_hopf_against_tick(options.seed),
        }
    else:
        results = {"test nats per event": lstm_against_easytpp(options.folder, options.seed)}
    print(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
