"""A whole fit, which `fit` and the Lightning module both drive.

run = Run(model, data, options)
while not run.done:
    run.step()
run.publish()
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference import checkpoint, pooled, sharing
from torch_sgphp.inference.checkpoint import SolverStatus
from torch_sgphp.inference.gibbs.solver import GibbsSolver
from torch_sgphp.inference.laplace import publishing
from torch_sgphp.inference.laplace.links import Screened
from torch_sgphp.inference.laplace.solver import LaplaceSolver
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.ranks import Ranks
from torch_sgphp.inference.passes.stream import Stream, in_memory
from torch_sgphp.inference.screening import screen
from torch_sgphp.inference.sharing import Item, Snapshot
from torch_sgphp.inference.solver import Solver
from torch_sgphp.inference.subproblems import (
    Problem,
    Subproblem,
    cannot_be_split,
    is_network,
    keeps_all_links,
    step_device,
)
from torch_sgphp.inference.variational.solver import VariationalSolver
from torch_sgphp.nn.model import SGPHP
from torch_sgphp.nn.posterior import members

STAGES = ("variational", "Laplace", "Gibbs")
VARIATIONAL, LAPLACE, GIBBS = range(len(STAGES))


class Run:
    """Takes each subproblem through the stages: variational, Laplace and, if asked for, Gibbs.

    The subproblems of one round share the memory, and go through each stage together. Most fits
    have one round of one subproblem. Every rank must make the same calls. They share out the
    subproblems of a batch of independent models, and otherwise the events of each pass.

    Args:
        result: the model that is to be fitted.
        seed: for Gibbs sampling.
        earlier: a fitted model to start from.
        restored: a `state_dict` to go on from. The model must be as it was when that was made.
        trial: stop after the variational stage, as the fits do that only choose a setting.

    Attributes:
        model: the one that the solvers see. It is `result` itself, or a copy on the device of the
            steps, or under pooling one model for all sequences or for all types.
        stages: for each stage that this round has begun, a solver for each of this rank's
            subproblems.
        variational: the first of those lists.
        finished: how each solver of the earlier rounds ended.
        steps: how many all stages of all rounds have taken.
    """

    def __init__(
        self,
        result: SGPHP,
        data: EventSequences | Stream,
        options: Options,
        *,
        seed: int = 0,
        earlier: SGPHP | None = None,
        ranks: Ranks | None = None,
        restored: dict[str, Any] | None = None,
        trial: bool = False,
    ) -> None:
        self.result, self.seed, self.ranks = result, seed, ranks or Ranks()
        data, stream = in_memory(data)
        self.last_stage = (
            VARIATIONAL if trial else GIBBS if result.inference == "gibbs" else LAPLACE
        )
        model = pooled.model_of(result, data)
        if result.settings.pooling == "types":  # Every stage then fits the model without types.
            result, earlier = model, earlier and pooled.summed_over_types(earlier)
        device = step_device(result, result.device, options)
        self.model = model if model.device == device else copy.deepcopy(model).to(device)
        self.earlier = earlier and earlier.to(device)
        self._published: int | None = None
        by_model = result.batch_shape.numel() > 1 and not cannot_be_split(result)
        self._owners, self._readers = (self.ranks, Ranks()) if by_model else (Ranks(), self.ranks)
        links = None if result.settings.links is None else result.allowed_links
        packed = not keeps_all_links(result)
        self.problem = Problem(self.model, data, options, result.device, links, packed, stream)
        if restored is not None:
            self._restore(checkpoint.upgraded(restored, self.model.layout.models))
            return
        network = is_network(result)
        self._keep_links(self.ranks.decide(lambda: screen(self.problem)) if network else None)
        targets = torch.arange(len(result.allowed_links), device="cpu") if network else None
        cut = functools.partial(self.problem.rounds, targets, self._owners.count)
        self.rounds = self.ranks.decide(self.problem.whole if cannot_be_split(result) else cut)
        self.round, self.steps, self.finished = 0, 0, list[SolverStatus]()
        self._on_all_ranks(self._begin_round)

    def step(self) -> None:
        """One step of each solver that is not done. Once all are, the next stage begins."""
        if self._stage_done and self.stage < self.last_stage:
            self._on_all_ranks(self._begin_stage)
        elif self._stage_done:
            self.publish()
            self.finished, self.round = self.outcomes, self.round + 1
            self._on_all_ranks(self._begin_round)
        self._on_all_ranks(self._step_solvers)
        self.steps += 1

    def finish(self) -> "Run":
        """Take every step that is left, and publish."""
        while not self.done:
            self.step()
        self.publish()
        return self

    @torch.no_grad()
    def publish(self) -> None:
        """Write the posterior after the last step into the result."""
        if self._published != self.steps:
            self._readers.change(self.result, self._write)
            self._published = self.steps

    @torch.no_grad()
    def publish_means(self) -> None:
        """As `publish`, but in a batch's first stage write only the means.

        The intervals would cost as much as many steps, so they stay as they were last published.
        """
        if self.stage == VARIATIONAL and self.model.batch_shape:
            self._readers.change(self.result, functools.partial(self._write, means_only=True))
        else:
            self.publish()

    @property
    def snapshots(self) -> Sequence[Sequence[Any]]:
        """`stages`, or a `Snapshot` of every rank's solvers if the ranks have their own."""
        return self._gathered if self._owners.count > 1 else self.stages

    @property
    def stage(self) -> int:
        return len(self.stages) - 1

    @property
    def solvers(self) -> Sequence[Solver]:
        """The solvers of the present stage."""
        return self.stages[-1]

    @property
    def rounds_left(self) -> int:
        return len(self.rounds) - self.round - 1

    @property
    def done(self) -> bool:
        return self._stage_done and self.stage == self.last_stage and not self.rounds_left

    @property
    def later_terms(self) -> list[str]:
        """The model's terms that the variational stage leaves out."""
        given = self.result.settings
        return ["feedback"] * bool(given.feedback) + ["partial pooling"] * (
            given.pooling == "partial"
        )

    @property
    def has_whole_model(self) -> bool:
        """Whether `publish` gives every submodel and term, and any draws that were asked for."""
        if self.last_stage == GIBBS:
            return self.done
        lacks_terms = self.stage == VARIATIONAL and self.later_terms
        return not self.rounds_left and not lacks_terms

    @property
    def outcomes(self) -> list[SolverStatus]:
        """The status of every solver so far."""
        return self.finished + [
            SolverStatus(stage, list(one.history), bool(one.converged), list(one.notes))
            for stage, solvers in enumerate(self.snapshots)
            for one in solvers
        ]

    def history(self, stage: int) -> list[float]:
        """The objective after each step of a stage, as if all rounds had taken them together."""
        each = self._histories(stage)
        steps = range(max(map(len, each), default=0))
        return [sum(own[min(step, len(own) - 1)] for own in each) for step in steps]

    def objective_name(self, stage: int) -> str:
        """The name under which a stage's objective is logged. This round must have begun it."""
        names = {one.objective_name for one in self.snapshots[stage]}
        # Subproblems leave the ELBO for EM one by one, and until then it bounds their sum.
        return "ELBO" if len(names) > 1 else names.pop()

    @property
    def objectives(self) -> dict[str, float]:
        """The latest objective, by name, of each stage of this round that has taken a step."""
        return {
            self.objective_name(stage): sum(own[-1] for own in each)
            for stage in range(len(self.stages))
            if (each := self._histories(stage))
        }

    @property
    def objective(self) -> tuple[str, float]:
        """The name and the value of the last step's objective."""
        return self.objectives.popitem()

    def state_dict(self) -> dict[str, Any]:
        """All that a fit needs to go on from the end of a step, beside the published result."""
        return {
            "version": checkpoint.VERSION,
            "rounds": [[list(each) for each in together] for together in self.rounds],
            "screened": self.screened and list(self.screened),
            "round": self.round,
            "steps": self.steps,
            "finished": [list(each) for each in self.finished],
            "stages": self._of_all_solvers(lambda one: one.state_dict()),
        }

    @property
    def _stage_done(self) -> bool:
        return all(solver.done for solver in self.snapshots[-1])

    def _of_all_solvers(
        self, ask: Callable[[Solver], Item], first: Callable[[], None] = lambda: None
    ) -> list[list[Item]]:
        """Call `first` on each rank, and then gather `ask(solver)` for all solvers, by stage."""

        def work() -> list[list[Item]]:
            first()
            return [list(map(ask, solvers)) for solvers in zip(*self.stages, strict=True)]

        found = sharing.collect(self._owners, len(self.rounds[self.round]), work)
        return list(map(list, zip(*found, strict=True)))

    def _on_all_ranks(self, work: Callable[[], None]) -> None:
        """Do `work` on each rank's solvers, and then exchange snapshots of them."""
        if self._owners.count == 1:
            work()
        else:
            self._gathered = self._of_all_solvers(Snapshot.of, work)

    def _step_solvers(self) -> None:
        for solver in self.solvers:
            if not solver.done:
                solver.step()

    def _histories(self, stage: int) -> list[list[float]]:
        each = [one.history for one in self.finished if one.stage == stage]
        each += [one.history for solvers in self.snapshots[stage : stage + 1] for one in solvers]
        return [own for own in each if own]

    def _restore(self, state: dict[str, Any]) -> None:
        self._keep_links(state["screened"] and Screened(*(x.cpu() for x in state["screened"])))
        self.rounds = [[Subproblem(*each) for each in together] for together in state["rounds"]]
        self.round, self.steps = state["round"], state["steps"]
        self.finished = [SolverStatus(*each) for each in state["finished"]]
        self._on_all_ranks(self._begin_round)
        for stage, stored in enumerate(state["stages"]):
            if stage:
                if not self._stage_done:  # `max_passes` was raised, so later stages start anew.
                    break
                self._begin_stage()
            self._on_all_ranks(functools.partial(self._load_solvers, stored))

    def _load_solvers(self, stored: list[dict[str, Any]]) -> None:
        for solver, own in zip(self.solvers, sharing.own(self._owners, stored), strict=True):
            solver.load_state_dict(own)

    def _keep_links(self, screened: Screened | None) -> None:
        self.screened = screened
        if screened is not None:
            self.problem = dataclasses.replace(self.problem, links=screened.kept)

    def _begin_round(self) -> None:
        # The last round's memory is free before this one takes any.
        self.variational: list[VariationalSolver] = []
        self.stages: list[Sequence[Solver]] = [self.variational]
        own = list(sharing.own(self._owners, self.rounds[self.round]))
        options = self.problem.options
        write = functools.partial(publishing.publish_first_stage, screened=self.screened)
        for each, passes in zip(own, self.problem.passes(own, self._readers), strict=True):
            self.variational.append(
                VariationalSolver(self.model, passes, options, self.earlier, each.first, write)
            )

    def _begin_stage(self) -> None:
        pairs = zip(self.variational, self.solvers, strict=True)
        self.stages.append(
            [
                LaplaceSolver(first, self.result, self.problem.data, self.screened)
                if self.stage == VARIATIONAL
                else GibbsSolver(first, before, self.seed)
                for first, before in pairs
            ]
        )

    def _write(self, *, means_only: bool = False) -> None:
        if self.round and self.stage == VARIATIONAL and self.later_terms:
            return  # Earlier rounds have written terms that this one has yet to fit.
        if not self.round and not means_only:
            publishing.clear(self.model, self.screened)
        parts = [slice(each.first, each.last) for each in self.rounds[self.round]]
        left_out = ("loadings", "mean", "root") if means_only else ()

        def write_own() -> list[dict[str, torch.Tensor]]:
            for first, solver in zip(self.variational, self.solvers, strict=True):
                if means_only:
                    publishing.publish_means(first)
                else:
                    solver.publish()
            own = sharing.own(self._owners, parts) if self._owners.count > 1 else []
            return [members.read(self.model, part, left_out) for part in own]

        found = sharing.collect(self._owners, len(parts), write_own)
        for part, rows in zip(parts, found, strict=False):
            members.write(self.model, part, rows)
        if self.result.settings.pooling == "types":
            pooled.share_among_types(self.model, self.result, self.problem.data)
        elif self.result.spreads is None:
            if self.model is not self.result:
                self.result.load_state_dict(self.model.state_dict())
        elif self.stage == VARIATIONAL:  # Later stages write each sequence's own curves.
            pooled.share(self.model, self.result)
