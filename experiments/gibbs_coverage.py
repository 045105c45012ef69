"""How well default Gibbs runs mix and cover, over simulated sets of 20 sequences.

python -m experiments.gibbs_coverage [--sets 8 10] [--first-seed 1000]
"""

import argparse
import time
import warnings

import numpy as np

import torch_sgphp as sg
from experiments.interval_coverage import covered
from torch_sgphp.analysis import CASES


def study(number: int, seeds: range) -> None:
    case, rows = CASES[number], []
    for seed in seeds:
        data, began = case.simulate(20, seed=seed), time.process_time()
        model = sg.SGPHP(case.window, case.support, inference="gibbs")
        report = sg.fit(model, data, progress=False)
        run = [report.r_hat, report.effective_sample_size, time.process_time() - began]
        rows.append([*covered(case, model, raw=False), *run])
    mu, phi, ratio, width, r_hat, size, seconds = np.array(rows).T
    cover = f"{mu.mean():.0%} | {phi.mean():.0%} | {ratio.mean():.0%} | {width.mean():.3f}"
    mixing = f"{r_hat.max():.3f} | {np.median(size):.0f} | {np.median(seconds):.0f}"
    print(f"| case {number} | {len(seeds)} | {cover} | {mixing} |")
    print(f"phi by set: {phi.round(2)}\nR-hat by set: {r_hat.round(3)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, nargs=2, default=[8, 10], help="of cases 1 and 2")
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| process | sets | mu | phi | ratio | its width | worst R-hat | ESS | seconds |")
    for number, sets in zip(CASES, arguments.sets, strict=True):
        study(number, range(arguments.first_seed, arguments.first_seed + sets))


if __name__ == "__main__":
    main()
