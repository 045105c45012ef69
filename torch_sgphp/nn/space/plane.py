"""The plane in which a model sees places."""

import dataclasses
import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.data.notes import counted
from torch_sgphp.data.projection import Projection, as_given, reprojected
from torch_sgphp.data.ragged import as_array
from torch_sgphp.data.region import Region
from torch_sgphp.data.sequences import EventSequences


@dataclasses.dataclass(frozen=True)
class Plane:
    """The projection and the region of the training data.

    Attributes:
        polygon: the region as well-known text, or None for the whole plane.
    """

    projection: Projection | None
    polygon: str | None

    @functools.cached_property
    def region(self) -> Region | None:
        return None if self.polygon is None else Region(self.polygon, self.projection)

    @property
    def unit(self) -> str | None:
        """The unit of length. That of plane coordinates is not known."""
        return None if self.projection is None else "km"

    def places(self, data: EventSequences) -> Tensor:
        """(N, 2) the events' places in this plane."""
        if not data.num_events:
            return data.times.new_zeros(0, 2)
        if data.places is None:
            raise ValueError(
                "space=True needs data with places, which has none: "
                "give place= to read_events, or places= to from_arrays"
            )
        return reprojected(data.places, data.projection, self.projection)

    def given(self, x: Any, device: torch.device) -> Tensor:
        """(..., 2) from places as a user gives them: in degrees, if the training data's were."""
        places = torch.as_tensor(as_array(x).astype(np.float64), device=device)
        if places.shape[-1:] != (2,) or not places.isfinite().all():
            raise ValueError(f"places must be finite pairs of coordinates, got {x}")
        return places if self.projection is None else self.projection.to_plane(places)

    def check(self, data: EventSequences) -> None:
        """Refuse data with no places, or with scored events outside the region.

        Those just outside, as rounding leaves some, are scored as if they were inside.
        """
        places = self.places(data)[data.scored]
        if self.region is None:
            return
        outside = places[~self.region.contains(places)]
        if len(outside := outside[self.region.clearance(outside) > 2 * self.region.step]):
            x, y = as_given(outside[0], self.projection).tolist()
            raise ValueError(
                f"the region leaves out {counted(len(outside), 'event')} of {len(places):,}, such "
                f"as one at {x:.7g}, {y:.7g}: widen the region, or drop those rows"
            )

    def to_plain(self) -> dict[str, Any]:
        return {"projection": self.projection and list(self.projection), "polygon": self.polygon}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Plane":
        return cls(plain["projection"] and Projection(*plain["projection"]), plain["polygon"])
