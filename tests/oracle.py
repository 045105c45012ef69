"""The paper's equations, pair by pair, in NumPy, with Gauss-Legendre quadrature.

It shares no code with the package, and keeps the inducing values unwhitened as the paper does.
"""

import numpy as np
from scipy import special, stats

HERMITE, HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(30)


def legendre(low, high, count=60):
    x, w = np.polynomial.legendre.leggauss(count)
    return low + (x + 1) * (high - low) / 2, w * (high - low) / 2


def mean_mark(c):
    return np.tanh(c / 2) / (2 * c)


class Rate:
    """One sigmoid-GP rate, seen at `points` and integrated over [0, end] for each end."""

    def __init__(self, length, variance, lengthscale, count, points, ends, prior):
        self.variance, self.lengthscale, self.prior = variance, lengthscale, prior
        self.inducing = np.linspace(0, length, count)
        self.k = self.covariance(self.inducing) + 1e-9 * variance * np.eye(count)
        self.k_inverse = np.linalg.inv(self.k)
        rules = [
            (*legendre(0, e), n) for e, n in zip(*np.unique(ends, return_counts=True), strict=True)
        ]
        self.weights = np.concatenate([w * n for _, w, n in rules])
        self.at_points = self.project(points)
        self.at_nodes = self.project(np.concatenate([x for x, _, _ in rules]))

    def covariance(self, x):
        return self.variance * np.exp(-(((x[:, None] - self.inducing) / self.lengthscale) ** 2) / 2)

    def project(self, x):
        """Eq. 18's weights, and the variance that they leave."""
        k = self.covariance(x)
        weights = k @ self.k_inverse
        return weights, np.maximum(self.variance - (weights * k).sum(1), 0)

    def start_from(self, rate):
        """Copy the state of one of the package's rates."""
        root = np.linalg.cholesky(self.k)
        self.m, spread = root @ rate.mean.numpy(), root @ rate.root.numpy()
        self.s = spread @ spread.T
        self.alpha, self.beta = float(rate.shape), float(rate.rate) * self.inducing[-1]

    def moments(self, where, point):
        weights, residual = where
        variance = 0.0 if point else residual + ((weights @ self.s) * weights).sum(1)
        mean = weights @ self.m
        return mean, variance, np.sqrt(mean**2 + variance + 1e-20)

    def bound(self, point):
        return (self.alpha if point else np.exp(special.digamma(self.alpha))) / self.beta

    def expect(self, function, mean, variance):
        values = function(mean[:, None] + np.sqrt(variance)[..., None] * HERMITE)
        return values @ HERMITE_WEIGHTS / np.sqrt(2 * np.pi)

    def claim(self, point, printed):
        """Eq. 15's rate, Eq. 25's, or the one that makes mean field coordinate ascent."""
        mean, variance, c = self.moments(self.at_points, point)
        if printed and not point:
            return self.bound(point) * np.exp(self.expect(special.log_expit, mean, variance))
        return self.bound(point) * special.expit(c) * np.exp((mean - c) / 2)

    def latent(self, point):
        """Eq. 13 or 22 at the quadrature nodes."""
        mean, _, c = self.moments(self.at_nodes, point)
        return self.bound(point) * special.expit(-c) * np.exp((c - mean) / 2)

    def update(self, responsibility, point):
        """Eq. 20, or Eq. 23 and 24."""
        latent = self.latent(point) * self.weights
        precision, shift = self.k_inverse, 0.0
        for where, mass, sign in ((self.at_points, responsibility, 1), (self.at_nodes, latent, -1)):
            a = mass * mean_mark(self.moments(where, point)[2])
            precision = precision + where[0].T @ (a[:, None] * where[0])
            shift = shift + sign * where[0].T @ mass / 2
        self.s = np.linalg.inv(precision)
        self.m = self.s @ shift
        self.alpha = self.prior[0] + responsibility.sum() + latent.sum()
        self.beta = self.prior[1] + self.weights.sum()

    def curve(self, x, point):
        mean, variance, _ = self.moments(self.project(x), point)
        return self.alpha / self.beta * self.expect(special.expit, mean, np.asarray(variance))

    def sampled_elbo(self, responsibility, count, random):
        """Draws of log p - log q for this rate's half of the augmented model (Eq. 7 or 8)."""
        gaussian = stats.multivariate_normal(self.m, self.s)
        gamma = stats.gamma(self.alpha, scale=1 / self.beta)
        u, bound = gaussian.rvs(count, random), gamma.rvs(count, random)
        total = stats.multivariate_normal(cov=self.k).logpdf(u) - gaussian.logpdf(u)
        total += stats.gamma(self.prior[0], scale=1 / self.prior[1]).logpdf(bound)
        total -= gamma.logpdf(bound) + bound * self.weights.sum()
        rate = self.latent(False)
        latent = rate * self.weights
        for where, mass, sign in ((self.at_points, responsibility, 1), (self.at_nodes, latent, -1)):
            f = u @ where[0].T + np.sqrt(where[1]) * random.standard_normal((count, len(mass)))
            c = self.moments(where, False)[2]
            h = sign * f / 2 - mean_mark(c) * f**2 / 2 - np.log(2)
            tilting = np.log(np.cosh(c / 2)) - mean_mark(c) * c**2 / 2  # E log q(w) / p(w)
            total += (np.log(bound)[:, None] + h - tilting) @ mass
        entropy = -special.xlogy(responsibility, responsibility).sum()
        return total + entropy + latent @ (1 - np.log(rate))


class Oracle:
    """The same process as `model`, which must have its hyperparameters fixed, from its state."""

    def __init__(self, model, sequences, ends):
        self.point, self.printed = model.inference == "em", model.settings.preset == "paper"
        times, lags, child, left = [], [], [], []
        for sequence, end in zip(sequences, ends, strict=True):
            for t in sequence:
                earlier = [t - s for s in sequence if 0 < t - s <= model.support]
                lags += earlier
                child += [len(times)] * len(earlier)
                times.append(t)
                left.append(model.support if self.printed else min(model.support, end - t))
        self.child = np.array(child)
        priors = (
            (1, sum(ends) / len(times) / 20),
            (1, model.support * (1 / 20 + 2 / (1 + sum(left) / model.support))),
        )
        self.rates = []
        for rate, points, until, prior in zip(
            (model.baseline, model.trigger), (times, lags), (ends, left), priors, strict=True
        ):
            gp, prior = rate.prior, (0, 0) if self.printed else prior
            own = Rate(
                rate.axis.length,
                gp.variance,
                gp.lengthscale,
                gp.num_inducing,
                np.array(points),
                until,
                prior,
            )
            own.start_from(rate)
            self.rates.append(own)

    def responsibilities(self):
        background, pairs = (rate.claim(self.point, self.printed) for rate in self.rates)
        intensity = background + np.bincount(self.child, pairs, len(background))
        return background / intensity, pairs / intensity[self.child]

    def iterate(self, count):
        for _ in range(count):
            for rate, share in zip(self.rates, self.responsibilities(), strict=True):
                rate.update(share, self.point)

    def sampled_elbo(self, count, random):
        pairs = zip(self.rates, self.responsibilities(), strict=True)
        return sum(rate.sampled_elbo(share, count, random) for rate, share in pairs)


def log_likelihood(mu, phi, times, types, start, end, support):
    """Eq. 2 for one sequence. mu(t) is (K, n) and phi(lag) is (K, K, n), as [target, source]."""

    def integral(function, low, high):
        edges = np.concatenate(
            [[0], np.geomspace(1e-7, 1e-2, 2000), np.linspace(0.0101, 1, 20_000)]
        )
        edges = low + edges * (high - low)
        return function((edges[1:] + edges[:-1]) / 2) @ np.diff(edges)

    total = -integral(mu, start, end).sum()
    for t, k in zip(times, types, strict=True):
        intensity = mu(np.array([t]))[k, 0]
        for s, j in zip(times, types, strict=True):
            if 0 < t - s <= support:
                intensity += phi(np.array([t - s]))[k, j, 0]
        total += np.log(intensity) - integral(phi, 0, min(support, end - t))[:, k].sum()
    return total
