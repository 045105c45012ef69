"""The last stage of every fit: Laplace approximations on the unaugmented likelihood.

A step moves towards the last posterior mean, expands the likelihood there, and finds the posterior
under that expansion. The first stage ends so near the mean that one move reaches it, unless the
model has terms that the first stage lacks.
"""

import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.laplace import publishing
from torch_sgphp.inference.laplace.approximation import Approximation, Posterior
from torch_sgphp.inference.laplace.elimination import Normal
from torch_sgphp.inference.laplace.links import LinkPosterior, Screened
from torch_sgphp.inference.laplace.prior import CoefficientPrior
from torch_sgphp.inference.laplace.steps import Direction, backtrack, is_sound
from torch_sgphp.inference.likelihoods.assembly import Assembly, assemble
from torch_sgphp.inference.likelihoods.expansion import Deviations, Expansion, Point
from torch_sgphp.inference.likelihoods.variables import Variables
from torch_sgphp.inference.options import Options
from torch_sgphp.inference.variational.solver import VariationalSolver
from torch_sgphp.inference.variational.state import choose
from torch_sgphp.nn.gp.blocks import join
from torch_sgphp.nn.model import SGPHP

_MAX_STEPS = 100
_UNDAMPED = 8  # steps, after which one that leaves more to do halves all later ones
_CLOSE, _CLOSE_AN_EVENT = 0.05, 5e-5  # nats that a further step may promise, at the usual tolerance
# Further nats for each degree of freedom of the feedback. Estimating one costs 1/2 nat anyway.
_CLOSE_A_FREEDOM = 0.025


class Progress(NamedTuple):
    point: Point
    expansion: Expansion  # around it
    posterior: Posterior  # under that
    amplitudes: Tensor  # of the feedback
    step_size: Tensor  # (B,) the step size to try first; 0 for the submodels that have converged
    first_value: Tensor  # (B,) the log-likelihood of the first stage's fit

    @property
    def active(self) -> Tensor:
        return self.step_size > 0


_STORED = (Progress, Point, Deviations, Expansion, Posterior, Normal, LinkPosterior)


class LaplaceSolver:
    """A `Solver` for the submodels of `first`. Its objective is their Laplace evidence.

    That may fall a little from one step to the next, as the expansion that gives it improves.

    Args:
        result: the model that is to be fitted. Under partial pooling `first` has another.
        data: that of all subproblems.
    """

    objective_name = "LogEvidence"

    def __init__(
        self,
        first: VariationalSolver,
        result: SGPHP,
        data: EventSequences,
        screened: Screened | None,
    ) -> None:
        self.first, self.result, self.data, self.screened = first, result, data, screened
        self.history, self.notes, self.converged = list[float](), list[str](), False
        self.max_steps = first.options.max_passes or _MAX_STEPS
        self.progress: Progress | None = None

    @property
    def done(self) -> bool:
        return self.converged or len(self.history) >= self.max_steps

    @torch.inference_mode()
    def step(self) -> None:
        total, self.converged, self.notes = self.first.passes.lead(self._advance)
        self.history.append(total)

    def publish(self) -> None:
        """The point reached. Its distance from the posterior mean counts as one more error."""
        if self.progress is None:
            self.first.publish()
            return
        point, expansion, posterior = self.progress[:3]
        apart = posterior.joint.mean - join(point[:2])
        root = torch.cat([posterior.joint.root, apart[..., None]], -1)
        written = point, root
        if (basis := self._assembly.basis) is not None:
            written = publishing.publish_feedback(self.first, basis, *written, expansion.offspring)
        links = posterior.links if basis is None else None  # Types also act through feedback.
        publishing.publish(self.first, self._assembly.variables, *written, links)
        if point.deviations:
            models, start = (self.first.model, self.result), self._assembly.start
            publishing.publish_deviations(*models, start, point, root, expansion)
        if basis is not None:  # The first stage's factors are those of another model.
            for rate in (self.first.model.baseline, self.first.model.trigger):
                rate.mean = rate.mean[..., :0]

    def state_dict(self) -> dict[str, Any]:
        plain = {"history": list(self.history), "converged": self.converged, "notes": self.notes}
        return plain | {"progress": self.progress and _packed(self.progress)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.history, self.converged = list(state["history"]), state["converged"]
        self.notes = list(state["notes"]) if self.done else []  # `max_passes` may have been raised.
        self.progress = state["progress"] and _unpacked(state["progress"], self.first.model.device)

    @functools.cached_property
    def _assembly(self) -> Assembly:
        return assemble(self.first, self.result, self.data)

    @functools.cached_property
    def _approximation(self) -> Approximation:
        # EM gets the average too, for its intervals, but not where the result would be that.
        averaged = self.first.corrects or not self._adds_terms
        return Approximation(self.first, self._assembly.variables, self.screened, averaged=averaged)

    @functools.cached_property
    def _prior(self) -> CoefficientPrior:
        return CoefficientPrior(self._approximation, self._assembly.basis)

    @property
    def _adds_terms(self) -> bool:
        return bool(self._assembly.basis or self._assembly.start.deviations)

    @property
    def _iterates(self) -> bool:
        """Whether one move may not do. A map and a spread are far from log-linear."""
        return self._adds_terms or self.result.space is not None

    @property
    def _moves(self) -> bool:
        """Whether the result may differ from the first stage's. If not, it gains only intervals."""
        return self.first.corrects or self._adds_terms

    def _advance(self) -> tuple[float, bool, list[str]]:
        """The objective, whether the stage has converged, and its notes."""
        self.progress = now = self._begin() if self.progress is None else self._move(self.progress)
        converged, notes = not now.active.any(), list[str]()
        if converged or len(self.history) + 1 >= self.max_steps:
            self.progress, notes = self._finish(now)
        return float(now.posterior.log_evidence.sum()), converged, notes

    def _begin(self) -> Progress:
        point, likelihood = self._assembly.start, self._assembly.likelihood
        expansion, starts = likelihood.expand(point), self._approximation.candidates.starts
        prior, amplitudes, _ = self._prior.learned(point, expansion, None, self._prior.first)
        # Where further steps follow, they correct the expansion.
        refine = None if self._iterates else likelihood
        posterior = self._approximation.at(point, expansion, prior, starts, refine)
        step_size = torch.full_like(expansion.value, self._moves)
        return Progress(point, expansion, posterior, amplitudes, step_size, expansion.value)

    def _move(self, before: Progress) -> Progress:
        (point, expansion, last), active = before[:3], before.active
        likelihood, close = self._assembly.likelihood, self._close()
        direction = Direction.of(point, expansion, last.joint.mean)
        if not self._iterates:
            found = likelihood.expand(direction.target, information=False)
            found = found._replace(information=expansion.information)
            return before._replace(
                point=direction.target, expansion=found, step_size=0 * before.step_size
            )
        point, expansion, size = backtrack(
            likelihood, point, expansion.value, direction, before.step_size, close
        )
        if not expansion.information.numel():
            expansion = likelihood.expand(point)
        prior, amplitudes, freedom = self._prior.learned(point, expansion, last, before.amplitudes)
        posterior = choose(
            active, self._approximation.at(point, expansion, prior, last.positions), last
        )
        left = Direction.of(point, expansion, posterior.joint.mean).length
        # With feedback the types of a model share weights, and so they stop together.
        together = self.first.passes.layout.types if self._assembly.basis else 1
        going = (size * left / 2 - self._close(freedom)).view(-1, together).sum(1) > 0
        if len(amplitudes):
            amplitudes = amplitudes.where(active[::together, None, None], before.amplitudes)
        # The priors are learned along the way, which can lead in circles.
        circling = (left > direction.length) & (len(self.history) > _UNDAMPED)
        step_size = before.step_size / (1 + circling) * going.repeat_interleave(together)
        return Progress(point, expansion, posterior, amplitudes, step_size, before.first_value)

    def _close(self, freedom: Tensor | float = 0.0) -> Tensor:
        """(B,) a gain that is not worth a step. That of Newton's last step is far smaller."""
        scale = math.sqrt(self.first.options.tolerance / Options.tolerance)
        close = scale * (_CLOSE + _CLOSE_AN_EVENT * self.first.passes.events.double())
        return close + min(scale, 1.0) * _CLOSE_A_FREEDOM * freedom

    def _finish(self, now: Progress) -> tuple[Progress, list[str]]:
        """Widen the feedback's intervals, and fall back on the first stage where that is better."""
        (point, expansion, posterior), notes = now[:3], []
        root = posterior.joint.root
        freedom = (root * (expansion.information @ root)).sum((1, 2)).clamp(1, root.shape[1])
        if now.active.any():
            notes.append(
                f"the last stage did not converge in {self.max_steps} steps: raise max_passes"
            )
        elif self._adds_terms:  # The point must be nearer to the mean than a draw would be.
            left = Direction.of(point, expansion, posterior.joint.mean).length
            if (left > freedom).any():
                notes.append("the last stage stalled, so feedback or pooling may be too weak")
        sound = is_sound(point, expansion, freedom, now.first_value, self.first.passes.events)
        cause = "fitted the data worse"
        if (basis := self._assembly.basis) is not None:
            prior = self._prior.widened(point, expansion, posterior, now.amplitudes)
            root = self._approximation.at(point, expansion, prior, posterior.positions).joint.root
            posterior = posterior._replace(joint=posterior.joint._replace(root=root))
            if not (bounded := basis.is_bounded(point.coefficients)).all():
                sound &= bounded
                cause = "gave the feedback no bound, as tied or evenly spaced times can"
        if self._moves and not sound.all():
            which = f" for {int((~sound).sum())} of {len(sound)} types or models" * (len(sound) > 1)
            notes.append(f"the last stage {cause}, so the variational fit was kept{which}")
            point = choose(sound, point, self._assembly.start)
            expansion = expansion._replace(offspring=expansion.offspring * sound[:, None])
            posterior = choose(sound, posterior, self._without_averaging(posterior))
        return now._replace(point=point, expansion=expansion, posterior=posterior), notes

    def _without_averaging(self, like: Posterior) -> Posterior:
        """The first stage's own posterior, with no feedback, shaped like another."""
        variables = Variables(self.first.objective, self.first.best, levels=not self.result.spreads)
        found = Approximation(self.first, variables, self.screened).of_first_stage()
        own, rest = found.joint.root.tensor_split([variables.start.values.shape[1]], 1)
        weights = like.joint.root.shape[1] - found.joint.root.shape[1]
        root = torch.cat([own, pad(rest, (0, 0, weights, 0))], 1)
        # A QR decomposition keeps the covariance, in at most as many columns as rows.
        root = torch.linalg.qr(root.mT, mode="r").R.mT
        root = pad(root, (0, like.joint.root.shape[2] - root.shape[2]))
        joint = Normal(join(self._assembly.start[:2]), root)
        return like._replace(joint=joint, links=found.links)


def _packed(tree: Any) -> Any:
    """Nested tuples as lists that begin with their class's name, and tensors on the CPU."""
    if isinstance(tree, Tensor):
        return tree.to("cpu", copy=True)
    return [type(tree).__name__, *map(_packed, tree)]


def _unpacked(stored: Any, device: torch.device) -> Any:
    if isinstance(stored, Tensor):
        return stored.to(device, copy=True)
    kinds = {kind.__name__: kind._make for kind in _STORED}
    return kinds.get(stored[0], tuple)(_unpacked(each, device) for each in stored[1:])
