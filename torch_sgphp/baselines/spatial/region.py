"""Where background events fall: evenly over the convex hull of the training places."""

import numpy as np
from scipy.spatial import ConvexHull, QhullError

_TOLERANCE = 1e-9  # in radii: a place on the edge is inside


class Region:
    """b(s) = (1 - e) * [s in hull] / area + e * (1 + |s|^2)^(-3/2) / (2 pi).

    Here s is standardised: in radii from the centre. The second term leaves no place impossible.
    Its weight e = vertices / (n + 1) estimates the chance that a new place lies outside the hull.

    Args:
        places: (n, 2) in any unit.

    Attributes:
        radius: the root mean square distance of the places from their mean.
        area: of the hull, in the square of their unit.
    """

    def __init__(self, places: np.ndarray) -> None:
        self._centre = places.mean(0)
        self.radius = float(np.sqrt(places.var(0).sum())) or 1.0
        try:
            hull = ConvexHull(self.standardised(places))
        except QhullError:
            raise ValueError(
                "the places of train must span an area, got places that all lie on one line"
            ) from None
        self._edges, self._area = hull.equations, hull.volume
        self._outside = len(hull.vertices) / (len(places) + 1)
        self.area = self._area * self.radius**2

    def standardised(self, places: np.ndarray) -> np.ndarray:
        """(n, 2) in radii from the centre."""
        return (places - self._centre) / self.radius

    def log_density(self, places: np.ndarray) -> np.ndarray:
        """(n,) log b at (n, 2) standardised places, per square radius."""
        inside = np.ones(len(places), dtype=bool)
        for edge in self._edges:
            inside &= places @ edge[:2] + edge[2] <= _TOLERANCE
        tail = (1 + np.square(places).sum(1)) ** -1.5 / (2 * np.pi)
        return np.log((1 - self._outside) * inside / self._area + self._outside * tail)
