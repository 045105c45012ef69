"""A fit's state as named tensors, and the versions of those names."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sgphp.inference.variational.proposal import Trust
from torch_sgphp.inference.variational.state import State, named_tensors, tree_map

VERSION = 5
_FOREIGN = "the checkpoint was made with other data or another model"
_RENAMED = {"drag": "ridge_curvature", "stride": "ridge_step", "setbacks": "rejections"}  # in 2
_RENAMED |= {"terms": "curves", "spread": "levels", "wander": "spells"}  # in version 4


class Stored(NamedTuple):
    best: State
    trial: State
    trust: Trust
    active: Tensor
    curvature: Tensor  # `Curvature.relative`


class SolverStatus(NamedTuple):
    """The progress of one solver, on one stage of one subproblem."""

    stage: int
    history: list[float]
    converged: bool
    notes: list[str]


def upgraded(state: dict[str, Any], models: int) -> dict[str, Any]:
    """Convert the stored state of a `Run` to the present version.

    Before version 4 only the variational stage had a state, and before 3 it had one subproblem.
    """
    version = state["version"]
    if version not in range(1, VERSION + 1):
        raise ValueError(
            f"the checkpoint has format version {version} and this release reads "
            f"versions up to {VERSION}: upgrade torch_sgphp"
        )
    if version < 3:
        run = {"waves": [[[0, models, None]]], "screened": None, "wave": 0, "finished": []}
        state = run | {"passes": len(state["history"]), "fitters": [state]}
    if version < 4:
        cut_short = ["a part of the fit did not converge: raise max_passes"]
        state = {
            "rounds": state["waves"],
            "screened": state["screened"],
            "round": state["wave"],
            "steps": state["passes"],
            "finished": [[0, each, ok, [] if ok else cut_short] for each, ok in state["finished"]],
            "stages": [state["fitters"]],
        }
    if state["rounds"][-1][-1][1] != models:
        raise ValueError(_FOREIGN)
    return state


def has_older_feedback(state: dict[str, Any]) -> bool:
    """Whether the state may hold weights of the feedback's basis, which version 5 changed."""
    return state["version"] == 4 and bool(state["round"] or state["stages"][1:])


def pack(stored: Stored) -> dict[str, Any]:
    tensors = {name: value.to("cpu", copy=True) for name, value in named_tensors(stored)}
    return {"version": VERSION, "tensors": tensors}


def unpack(state: dict[str, Any], fresh: Stored, varying: list[int], phases: int) -> Stored:
    """Restore what `pack` gave. It is refused unless its data and priors match `fresh`."""
    ours = dict(named_tensors(fresh))
    tensors = {
        ".".join(_RENAMED.get(part, part) for part in name.split(".")): value
        for name, value in state["tensors"].items()
    }
    if state["version"] == 1:  # It had no trends, which stay at their start.
        tensors |= {name: value for name, value in ours.items() if ".trend." in name}
    # These follow from the data and the model alone.
    fixed = [name for name in ours if ".prior." in name]
    fixed += [
        f"best.curves.{i}.exposure" for i in range(len(fresh.best.curves)) if i not in varying
    ]
    same = ours.keys() <= tensors.keys() and state["stage"] < phases
    same = same and all(ours[n].shape == tensors[n].shape for n in (*fixed, "curvature"))
    if not (same and all(torch.allclose(ours[n].cpu(), tensors[n].cpu()) for n in fixed)):
        raise ValueError(_FOREIGN)
    values = (tensors[name].to(fresh.active.device, copy=True) for name in ours)
    return tree_map(lambda _: next(values), fresh)
