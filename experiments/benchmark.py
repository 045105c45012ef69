"""Speed and memory, as ratios from one run. Needs the `peers` extra, and an otherwise idle machine.

python -m experiments.benchmark [--device cuda] [--threads 2] [--only fits pass batch ...]
"""

import argparse
import functools
import multiprocessing
import re
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

import torch_sgphp as sg
from tests.support import run_of
from torch_sgphp.analysis import CASES, Case

CASE = CASES[2]
EVENTS_PER_SEQUENCE = 218


def ring(types: int) -> Case:
    """Each type excites itself and, after a delay, the next."""
    eye = torch.eye(types, dtype=torch.float64)[..., None]

    def mu(t: torch.Tensor) -> torch.Tensor:
        return 0.1 + 0.05 * (t / 16 + torch.arange(types)[:, None]).sin()

    def phi(lag: torch.Tensor) -> torch.Tensor:
        return eye * 0.6 * (-2 * lag).exp() + eye.roll(1, 0) * 0.2 * (-2 * (lag - 3) ** 2).exp()

    return Case(mu, phi, 100.0, 6.0)


SETS = {
    "case 2": (CASE, 1000),
    "dense": (Case(lambda t: 15 * CASE.mu(t), CASE.phi, 100.0, 6.0), 30),
    "one long sequence": (Case(lambda t: CASE.mu(t / 1000), CASE.phi, 1e5, 6.0), 1),
    "ten types": (ring(10), 500),
    "ten types, less data": (ring(10), 140),
    "30 types": (ring(30), 93),
    "case 2, less data": (CASE, 100),
    "case 2, little data": (CASE, 10),
}


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The median wall time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def fit(model: sg.SGPHP, data: sg.EventSequences) -> int:
    """A whole default fit, intervals included. Returns its passes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        report = sg.fit(model, data, progress=False)
    assert report.converged
    model.branching_ratio_interval()
    return report.passes


def fit_tick(case: Case, data: sg.EventSequences, **options: Any) -> tuple[float, Any]:
    """The time of tick's fit, without the conversion of the data, and its curves."""
    from tick.hawkes import HawkesEM

    times = data.to_arrays()
    nested = [[t] for t in times]
    if data.types is not None:
        types = np.split(data.types.numpy(), data.offsets[1:-1].numpy())
        count = len(case.branching_matrix)
        nested = [[t[k == j] for j in range(count)] for t, k in zip(times, types, strict=True)]
    learner = HawkesEM(case.support, kernel_size=30, n_threads=torch.get_num_threads(), **options)
    took = seconds(lambda: learner.fit(nested, end_times=data.end.numpy()), repeats=1)
    return took, SimpleNamespace(
        baseline=lambda t: torch.from_numpy(learner.baseline)[:, None],
        trigger=lambda lag: torch.from_numpy(learner.kernel)[..., (lag * 30 / case.support).long()],
    )


def compare_fit(name: str, device: str) -> str:
    case, count = SETS[name]
    data, types = case.simulate(count), len(case.branching_matrix)
    model = sg.SGPHP(case.window, case.support, num_types=types if types > 1 else None).to(device)
    passes = fit(model, data)
    ours, (theirs, peer) = seconds(lambda: fit(model, data)), fit_tick(case, data)
    errors = " | ".join(f"{e.mu:.2g}, {e.phi:.2g}" for e in map(case.est_err, (model, peer)))
    times = f"{ours:.2f} s | {theirs:.1f} s | **{theirs / ours:.1f}**"
    return f"| {name} | {data.num_events:,} | {passes} | {times} | {errors} |"


def whole_fits(arguments: argparse.Namespace) -> None:
    print("| data | events | passes | ours | tick | ratio | our EstErr | tick's EstErr |")
    for name in SETS:
        print(compare_fit(name, arguments.device), flush=True)


def one_pass(arguments: argparse.Namespace) -> None:
    data = CASE.simulate(1000)
    (fitter,) = run_of(sg.SGPHP(CASE.window, CASE.support).to(arguments.device), data).variational
    plan = fitter.passes.plan
    batches, rates = plan.pieces(), fitter.objective.query(fitter.trial).rates.to(plan.device)
    build = seconds(lambda: [plan.prepare(batch.piece) for batch in batches], 7)
    designs = [batch.prepare().rows.design for batch in batches]
    ours = seconds(lambda: [fitter.model.branching(design, rates) for design in designs], 101)
    long, short = (fit_tick(CASE, data, max_iter=n, tol=0)[0] for n in (25, 5))
    theirs = (long - short) / 20
    # Both products read all of W.
    moved = 2 * sum(field.nbytes for design in designs for field in design)
    block = torch.ones(1 << 28, device=arguments.device)
    bandwidth = block.nbytes / seconds(block.sum, 9)
    print(f"pass {ours * 1e3:.1f} ms, tick {theirs * 1e3:.0f} ms: ratio {theirs / ours:.0f}")
    print(f"{moved / ours / 1e9:.0f} of {bandwidth / 1e9:.0f} GB/s: {moved / ours / bandwidth:.0%}")
    print(f"building W takes {build * 1e3:.0f} ms, or {build / ours:.0f} passes")


def batch_of_fits(arguments: argparse.Namespace) -> None:
    data = CASE.simulate(100)

    def new(**shape: Any) -> sg.SGPHP:
        return sg.SGPHP(CASE.window, CASE.support, **shape).to(arguments.device)

    together = seconds(lambda: fit(new(batch_shape=(100,)), data))
    apart = seconds(lambda: [fit(new(), sequence) for sequence in data], 1)
    print(f"100 fits: batch {together:.2f} s, loop {apart:.1f} s: ratio {apart / together:.1f}")


def at_size(events: int, inference: str, device: str, threads: int) -> tuple[float, int, float]:
    """Seconds, passes, and the peak memory in GB of a process that simulates and fits."""
    torch.set_num_threads(threads)
    model = sg.SGPHP(CASE.window, CASE.support, inference=inference).to(device)
    fit(model, CASE.simulate(5))
    data, passes = CASE.simulate(round(events / EVENTS_PER_SEQUENCE)), []
    took = seconds(lambda: passes.append(fit(model, data)), 3 if events < 1e7 else 1)
    return took, passes[0], peak_memory()


def peak_memory() -> float:
    """GB, on Linux only. getrusage would count the parent's peak too."""
    peak = re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[0]
    return int(peak) * 1024 / 1e9


def in_new_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(work, *arguments).result()


def one_network(types: int, events: int, hubs: bool, device: str, threads: int) -> str:
    """A ring; with `hubs`, every twentieth type is also excited weakly by a fifth of all."""
    torch.set_num_threads(threads)
    eye, random = torch.eye(types), torch.Generator().manual_seed(0)
    weak = (torch.rand(types, types, generator=random) < 0.2) & (torch.arange(types) % 20 == 0)[
        :, None
    ]
    delayed = 0.25 * eye.roll(1, 0) + 0.1 * weak * hubs
    # A table of functions with 10,000 links would take more memory than the fit does.
    truth = sg.SGPHP(100.0, 6.0, num_types=types)
    lag = truth.trigger.grid
    bump = (-2 * (lag - 3) ** 2).exp() * (2 / torch.pi) ** 0.5
    truth.trigger.values = 6 * (0.6 * eye[..., None] * (-2 * lag).exp() + delayed[..., None] * bump)
    truth.baseline.values.fill_(10.0)
    data = sg.simulate(
        truth, sequences=round(events / sg.simulate(truth, sequences=20).num_events * 20)
    )
    fit(sg.SGPHP(100.0, 6.0), CASE.simulate(5))
    model = sg.SGPHP(100.0, 6.0, num_types=types).to(device)
    took = seconds(lambda: fit(model, data), 1 if types > 30 else 3)
    real, found = (eye + delayed) > 0, model.link_probability().cpu() > 0.5
    links = f"{int((found & real).sum())} of {int(real.sum())} | {int((found & ~real).sum())}"
    name = f"{types} types{', with hubs' * hubs}"
    return f"| {name} | {data.num_events:,} | {took:.1f} s | {peak_memory():.1f} GB | {links} |"


def networks(arguments: argparse.Namespace) -> None:
    print("| network | events | time | peak memory | links found | false links |")
    sizes = ((10, 30_000), (30, 60_000), (100, 200_000), (300, 600_000))
    for row in (*((*size, False) for size in sizes), (100, 200_000, True)):
        print(in_new_process(one_network, *row, arguments.device, arguments.threads), flush=True)


def scaling(arguments: argparse.Namespace) -> None:
    import matplotlib.pyplot as plt

    from torch_sgphp.baselines import MMEL

    sizes = [10**power for power in range(3, 8)]
    axes = plt.subplots(figsize=(5.5, 3.8), layout="constrained")[1]
    for inference, label in (("mean_field", "mean field"), ("em", "EM")):
        times: list[float] = []
        for size in sizes:
            job = (size, inference, arguments.device, arguments.threads)
            took, passes, memory = in_new_process(at_size, *job)
            growth = f"{took / times[-1]:.1f}" if times else ""
            print(f"| {label} | {size:,} | {passes} | {took:.2f} s | {growth} | {memory:.2f} GB |")
            times.append(took)
        axes.loglog(sizes, times, "o-", label=label)
    small = [CASE.simulate(round(size / EVENTS_PER_SEQUENCE)) for size in sizes[:4]]
    held = CASE.simulate(10, seed=1)
    axes.loglog(sizes[:4], [fit_tick(CASE, data)[0] for data in small], "s--", label="tick")
    mmel = [
        seconds(lambda d=data: MMEL(support=CASE.support).fit(d, held), 1) for data in small[:3]
    ]
    axes.loglog(sizes[:3], mmel, "^--", label="MMEL")
    axes.set(xlabel="events", ylabel="seconds for a whole fit")
    axes.grid(alpha=0.3)
    axes.legend()
    plt.savefig(arguments.figure, dpi=110)


def searches(arguments: argparse.Namespace) -> None:
    data = CASE.simulate(round(10_000 / EVENTS_PER_SEQUENCE))
    for search in (sg.excitation, sg.select):
        work = functools.partial(search, data, device=arguments.device, progress=False)
        print(f"{search.__name__} on {data.num_events:,} events: {seconds(work, 1):.1f} s")


def main() -> None:
    parts = {"fits": whole_fits, "pass": one_pass, "batch": batch_of_fits}
    parts |= {"networks": networks, "scaling": scaling, "searches": searches}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--figure", type=Path, default=Path("docs/figures/run_time.png"))
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    print(f"torch {torch.__version__} on {arguments.device}, {arguments.threads} threads")
    for name in arguments.only:
        parts[name](arguments)


if __name__ == "__main__":
    main()
