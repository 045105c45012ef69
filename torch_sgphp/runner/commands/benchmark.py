"""`sgphp benchmark`."""

import dataclasses
import logging
import time
import warnings
from typing import Any

import torch

from torch_sgphp.analysis.cases import CASES
from torch_sgphp.data.notes import silenced
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.fit import fit
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.runner import flags
from torch_sgphp.runner.config.modelling import Placement
from torch_sgphp.runner.lightning import EventsDataModule, SGPHPModule
from torch_sgphp.runner.training import make_trainer

_EVENTS_A_SEQUENCE = 218
_SMALL = 12  # sequences
_TOLERANCE = 1e-3  # nats an event


class BenchmarkCommand(Placement, flags.BenchmarkFlags):
    def execute(self) -> None:
        device = self.device_type
        name = torch.cuda.get_device_name() if device == "cuda" else "no GPU: the CPU twice"
        print(f"torch {torch.__version__}, {torch.get_num_threads()} CPU threads, {name}\n")
        print("| fit | events | CPU | device | ratio | difference, nats an event |")
        print("| --- | --- | --- | --- | --- | --- |")
        failed = []
        self._run({}, _events(_SMALL, {}), device)  # The first fit pays for loading kernels.
        for label, (sequences, arguments) in self._rows().items():
            data = _events(sequences, arguments)
            (on_cpu, expected), (on_device, found) = (
                self._run(arguments, data, d) for d in ("cpu", device)
            )
            agrees = (difference := abs(found - expected)) <= _TOLERANCE
            failed += [] if agrees else [label]
            times = f"{on_cpu:.2f} s | {on_device:.2f} s | {on_cpu / on_device:.1f}"
            outcome = f"{difference:.0e}{'' if agrees else ' DIFFERS'}"
            print(f"| {label} | {data.num_events:,} | {times} | {outcome} |", flush=True)
        if failed:
            raise ValueError(f"the device does not give the CPU's answer for: {', '.join(failed)}")
        print("\nAll fits agree.")

    def _rows(self) -> dict[str, tuple[int, dict[str, Any]]]:
        """Each fit's number of sequences, and its arguments: those of `SGPHP`, and `trainer`."""
        most = max(2, self.events // _EVENTS_A_SEQUENCE)
        small, some = min(most, _SMALL), max(2, most // 10)
        models = max(2, some // 2)
        return {
            "default": (small, {}),
            "EM, 3 types": (small, {"inference": "em", "num_types": 3}),
            "a mark, log lags": (small, {"marks": ["size"], "lag_scale": "log"}),
            "levels and spells": (small, {"levels": True, "spells": 10.0}),
            "feedback": (small, {"feedback": True}),
            "16 types": (some, {"num_types": 16}),
            "space": (small, {"space": True}),
            "independent models": (models, {"batch_shape": (models,)}),
            "the same under a Trainer": (models, {"batch_shape": (models,), "trainer": True}),
            "large": (most, {}),
        }

    def _run(
        self, arguments: dict[str, Any], data: EventSequences, device: str
    ) -> tuple[float, float]:
        """The seconds of a fit, and its score of new events."""
        model = SGPHP(100.0, 6.0, **{k: v for k, v in arguments.items() if k != "trainer"})
        new = _events(len(data) if model.batch_shape else _SMALL, arguments, seed=1)
        model, started = model.to(device), time.perf_counter()
        with warnings.catch_warnings(action="ignore"), silenced("lightning", logging.WARNING):
            if arguments.get("trainer"):
                parts = EventsDataModule(data, validation=new[:_SMALL], test=new[-_SMALL:])
                module = SGPHPModule(model, max_passes=self.max_passes)
                make_trainer([], device, 1, 1).fit(module, datamodule=parts)
            else:
                fit(model, data, progress=False, max_passes=self.max_passes)
        model.branching_ratio().cpu()  # waits for the device
        seconds = time.perf_counter() - started
        return seconds, float(model.log_likelihood(new).sum()) / new.num_events


def _events(sequences: int, arguments: dict[str, Any], seed: int = 0) -> EventSequences:
    """Simulate the paper's case 2, and add types, a mark and places that are pure noise."""
    data = CASES[2].simulate(sequences, seed=seed)
    count, noise = arguments.get("num_types"), data.times * 1e4 % 1
    types = None if count is None else (noise * count).long()
    places = torch.stack([noise * 1e2 % 1, noise * 1e4 % 1], 1) if "space" in arguments else None
    return dataclasses.replace(data, types=types, marks={"size": noise}, places=places)
