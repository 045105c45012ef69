"""Record what a release offers and stores: python tests/released/record.py FOLDER.

Run it with that release installed. A folder stays as it is; the next release gets a new one.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
import sys
import warnings
from pathlib import Path

import torch
from lightning.pytorch import Trainer

import torch_sgphp as sg
from torch_sgphp.runner.cli import main
from torch_sgphp.runner.lightning import EventsDataModule, SGPHPModule

MODULES = ["", ".nn", ".analysis", ".analysis.plots", ".baselines", ".runner.lightning"]
LONE_NAMES = ["data.notes.DataWarning", "data.text.csv_text", "data.text.figure_text"]
COMMANDS = ["fit", "compare", "evaluate", "forecast", "simulate", "benchmark", "backtest", "update"]

FEW = {"baseline": sg.GP(nodes=17), "trigger": sg.GP(nodes=17)}
KINDS = {
    "default": {},
    "em": {"inference": "em"} | FEW,
    "gibbs": {"inference": "gibbs"} | FEW,
    "batch": {"batch_shape": (4,)} | FEW,
    "period": {"window": None, "period": 50.0} | FEW,
    "constant": {"window": None, "baseline": "constant", "lag_scale": "log"},
    "types": {"num_types": 2} | FEW,
    "levels": {"levels": True} | FEW,
    "paper": {"preset": "paper", "inference": "em"} | FEW,
    "auto": {"support": "auto"} | FEW,
}
RESUMED = ["em", "batch", "types", "levels"]
OPTIONS = {"chains": 2, "warmup": 10, "draws": 8}


def parameters(thing):
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        f"{p.name} {p.kind.name} {'required' if p.default is p.empty else 'optional'}"
        for p in found
    ]


def resolve(path):
    module, name = path.rsplit(".", 1)
    return getattr(importlib.import_module(module), name)


def surface(paths):
    """Each name's parameters and, for a class, those of the members that docs/ mentions."""
    manual = " ".join(page.read_text("utf-8") for page in Path("docs").glob("*.md"))
    words, found = set(re.findall(r"\w+", manual)), {}
    for path in paths:
        found[path] = parameters(thing := resolve(path))
        own = [base for base in getattr(thing, "__mro__", ()) if "sgphp" in base.__module__]
        for name in sorted({name for base in own for name in vars(base)} & words):
            found[f"{path}:{name}"] = parameters(getattr(thing, name))
    return found


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"(?:^  |, )(--[a-z-]+)", text.getvalue(), re.MULTILINE)))


def new_model(kind):
    return sg.SGPHP(**{"window": 100.0, "support": 6.0} | KINDS[kind])


def answers(model, data):
    t, lag = torch.linspace(0, 100, 9), torch.linspace(0, 4, 9)
    future = sg.forecast(model, data.between(high=50.0), 5.0, samples=4)
    return {
        "baseline": model.baseline(t),
        "trigger": model.trigger(lag),
        "ratio": model.branching_ratio(),
        "log_likelihood": model.log_likelihood(data),
        "band": torch.stack(model.trigger.interval(lag)),
        "interval": torch.stack(model.branching_ratio_interval()),
        "simulated": sg.simulate(model, like=data).lengths,
        "forecast": future.counts,
    }


def train(module, data, epochs, checkpoint=None):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(accelerator="cpu", max_epochs=epochs, enable_model_summary=False, **quiet)
    trainer.fit(module, datamodule=EventsDataModule(data), ckpt_path=checkpoint, weights_only=True)
    return trainer


def events(folder):
    stored = torch.load(folder / "events.pt")
    return sg.EventSequences.from_arrays(stored["times"], types=stored["types"], end=100.0)


def labelled(data):
    """Other events, with what the stored ones have beside their times."""
    return dataclasses.replace(data, types=(data.times * 1e3).long() % 2)


def write_surface(folder):
    modules = [importlib.import_module(f"torch_sgphp{name}") for name in MODULES]
    paths = [f"{module.__name__}.{name}" for module in modules for name in module.__all__]
    offered = {
        "names": surface([*paths, *(f"torch_sgphp.{name}" for name in LONE_NAMES)]),
        "flags": {command: flags(command) for command in COMMANDS},
    }
    lines = (
        f'"{part}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in rows.items()) + "}"
        for part, rows in offered.items()
    )
    (folder / "surface.json").write_text("{" + ",\n".join(lines) + "}\n")


def record(folder):
    folder.mkdir()
    write_surface(folder)
    times = [torch.tensor(t) for t in sg.analysis.CASES[2].simulate(4, seed=0).to_arrays()]
    torch.save(
        {"times": times, "types": [(t * 1e3).long() % 2 for t in times]}, folder / "events.pt"
    )
    data, models = events(folder), {kind: new_model(kind) for kind in KINDS}
    for model in models.values():
        sg.fit(model, data, progress=False, **OPTIONS)
    models["average"] = models["batch"].average()
    models["float32"] = new_model("em").float()
    sg.fit(models["float32"], data, progress=False)
    for kind, model in models.items():
        model.save(folder / f"{kind}.pt")
    torch.save({kind: answers(m, data) for kind, m in models.items()}, folder / "answers.pt")
    for kind in RESUMED:
        train(SGPHPModule(new_model(kind)), data, 6).save_checkpoint(folder / f"{kind}.ckpt")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record(Path(sys.argv[1]))
