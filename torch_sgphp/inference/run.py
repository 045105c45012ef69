"""A whole fit, which `fit` and the Lightning module both drive.

run = Run(model, data, options)
while not run.done:
    run.step()
run.publish(final=True)
"""

import copy
import dataclasses
from typing import Any

import torch

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference import checkpoint
from torch_sgphp.inference.cohorts import Cohort, Work, is_network, stays_whole, step_device
from torch_sgphp.inference.feedback.stage import add_feedback
from torch_sgphp.inference.laplace import publishing
from torch_sgphp.inference.laplace.links import Screened
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.passes.ranks import Ranks
from torch_sgphp.inference.pooling.stage import individualise, share, twin_of
from torch_sgphp.inference.screening import screen
from torch_sgphp.inference.variational.fitter import Fitter
from torch_sgphp.nn.model import SGPHP


class Run:
    """Steps the cohorts of one wave together, and then those of the next.

    Every rank must make the same calls.

    Args:
        earlier: a fitted model to start from.
        restored: a `state_dict` to go on from. The model must be as it was when that was made.

    Attributes:
        model: the one that the steps see. It is `result` itself, or a copy on the device of the
            steps, or under partial pooling its pooled twin.
        fitters: those of the present wave.
        passes: how many steps all waves have taken.
        unsettled: what a last stage left unconverged.
    """

    def __init__(
        self,
        result: SGPHP,
        data: EventSequences,
        options: Options,
        *,
        earlier: SGPHP | None = None,
        ranks: Ranks | None = None,
        restored: dict[str, Any] | None = None,
    ) -> None:
        self.result, self.ranks = result, ranks or Ranks()
        self.model = _on(
            result if result.spreads is None else twin_of(result, data),
            step_device(result, result.device, options),
        )
        self.earlier = earlier and earlier.to(self.model.device)
        self.unsettled: str | None = None
        self._published: tuple[int, bool] | None = None
        whole, mask = stays_whole(result, options), result.settings.links
        links = None if mask is None else result.allowed_links
        self.work = Work(self.model, data, options, result.device, links, packed=not whole)
        if restored is None:
            network = is_network(result, options)
            self.screened = self.ranks.decide(lambda: screen(self.work)) if network else None
            self._rewire()
            targets = torch.arange(len(result.allowed_links), device="cpu") if network else None
            self.waves = self.ranks.decide(
                self.work.whole if whole else lambda: self.work.waves(targets)
            )
            self.wave, self.passes, self.finished = 0, 0, list[checkpoint.Finished]()
            self._begin()
        else:
            self._restore(checkpoint.upgraded(restored, self.model.layout.models))

    def step(self) -> None:
        """One pass, for each cohort of the wave that is not done."""
        if all(fitter.done for fitter in self.fitters):
            self.publish(final=True)
            self.finished += self._outcomes()
            self.wave += 1
            self._begin()
        for fitter in self.fitters:
            if not fitter.done:
                fitter.step()
                if fitter.converged:
                    fitter.measure()
        self.passes += 1

    @torch.no_grad()
    def publish(self, *, final: bool = False) -> None:
        """Write the best state so far, with its calibrated posterior, into the result.

        The last stages, for little data, partial pooling and feedback, run when the fit is done,
        or this is `final`.
        """
        final = final or self.done
        if self._published not in ((self.passes, final), (self.passes, True)):
            self.unsettled = self.ranks.change(self.result, lambda: self._write(final=final))
            self._published = self.passes, final

    def deliver(self) -> None:
        """Copy `model` into the result, if it is only a copy of that."""
        if self.model is not self.result:
            self.result.load_state_dict(self.model.state_dict())

    @property
    def done(self) -> bool:
        return self.wave + 1 == len(self.waves) and all(fitter.done for fitter in self.fitters)

    @property
    def converged(self) -> bool:
        return self.done and all(each.converged for each in (*self.finished, *self._outcomes()))

    @property
    def history(self) -> list[float]:
        """The objective after each step, as if all cohorts so far had taken them together."""
        each = [one.history for one in (*self.finished, *self._outcomes()) if one.history]
        steps = range(max(map(len, each), default=0))
        return [sum(own[min(step, len(own) - 1)] for own in each) for step in steps]

    @property
    def objective(self) -> float:
        """The last of `history`."""
        return sum(one.history[-1] for one in (*self.finished, *self._outcomes()))

    def state_dict(self) -> dict[str, Any]:
        """All that a fit needs to go on from the end of a step, beside the published result."""
        return {
            "version": checkpoint.VERSION,
            "waves": [[list(cohort) for cohort in wave] for wave in self.waves],
            "screened": self.screened and list(self.screened),
            "wave": self.wave,
            "passes": self.passes,
            "finished": [list(each) for each in self.finished],
            "fitters": [fitter.state_dict() for fitter in self.fitters],
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self.screened = state["screened"] and Screened(*(x.cpu() for x in state["screened"]))
        self._rewire()
        self.waves = [[Cohort(*cohort) for cohort in wave] for wave in state["waves"]]
        self.wave, self.passes = state["wave"], state["passes"]
        self.finished = [checkpoint.Finished(*each) for each in state["finished"]]
        self._begin()
        for fitter, own in zip(self.fitters, state["fitters"], strict=True):
            fitter.load_state_dict(own)

    def _rewire(self) -> None:
        if self.screened is not None:
            self.work = dataclasses.replace(self.work, links=self.screened.kept)

    def _begin(self) -> None:
        self.fitters: list[Fitter] = []  # The last wave's memory is free before this one takes any.
        wave, options = self.waves[self.wave], self.work.options
        for cohort, passes in zip(wave, self.work.passes(wave, self.ranks), strict=True):
            self.fitters.append(Fitter(self.model, passes, options, self.earlier, cohort.first))

    def _outcomes(self) -> list[checkpoint.Finished]:
        return [checkpoint.Finished(fitter.history, fitter.converged) for fitter in self.fitters]

    def _write(self, *, final: bool) -> str | None:
        model, result, screened = self.model, self.result, self.screened
        if self.wave == 0:
            publishing.clear(model, screened)
        for fitter in self.fitters:
            little = final and model.has_little_data and not self.work.options.minibatch
            publishing.publish(fitter, little=little, screened=screened)
        plan = self.fitters[0].passes.plan
        if result.spreads is None:
            self.deliver()
            settled = not (final and result.settings.feedback) or add_feedback(result, plan)
            return None if settled else "the feedback"
        twin = _on(model, result.device)
        result.links.probability = twin.links.probability.expand(
            *result.batch_shape, -1, -1
        ).clone()
        if not final:
            share(twin, result)
        elif not individualise(twin, result, plan):
            return "the spreads between sequences"
        return None


def _on(model: SGPHP, device: torch.device) -> SGPHP:
    return model if model.device == device else copy.deepcopy(model).to(device)
