"""The terms of a model, and where each stands in its intensity.

    intensity = product of the outer terms * (product of the background's + sum of the triggered's)

The sum runs over the earlier events within the support. Without outer terms or latent ones, this
is mu(t) + sum_j phi(t - t_j) (Eq. 1).
"""

import dataclasses
from typing import Literal

from torch import nn

Component = Literal["background", "triggered", "outer"]


@dataclasses.dataclass(frozen=True)
class Term:
    """One factor of the intensity.

    Attributes:
        reads: what its value depends on, in words.
        component: what it multiplies. An "outer" term multiplies the sum of both components.
        shared_by: what has one copy of it: "all" events, each "type" (for a trigger, each pair of
            types), or each "group" of sequences or each "sequence", with its types.
        module: the curve, or else what holds the term's distribution.
        latent: whether it is integrated out of the likelihood, and not stored.
    """

    name: str
    reads: str
    component: Component
    shared_by: Literal["all", "type", "group", "sequence"]
    module: nn.Module = dataclasses.field(repr=False)
    latent: bool = False
