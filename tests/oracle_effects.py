"""The pair-by-pair oracle, for a model with one covariate and one mark.

Each curve is read at every event or pair, and integrated on the quadrature of its product.
"""

import numpy as np
from scipy import special

from tests.oracle import Rate, legendre


class Curve(Rate):
    """A curve on [0, length] times exp(trend(x)), from a term of the package's state."""

    def __init__(self, term, length, points, nodes, trend=np.zeros_like):
        basis, prior = term.factors.basis, term.prior
        variance, count = float((2 * basis.log_amplitude).exp()), int(basis.num_inducing)
        lengthscale = float(basis.log_lengthscale.exp()) * length
        prior = (float(prior.shape), float(prior.rate) * length)
        super().__init__(length, variance, lengthscale, count, points, [length], prior)
        self.at_nodes = self.project(nodes)
        self.tilt_at_points, self.tilt_at_nodes = np.exp(trend(points)), np.exp(trend(nodes))
        root, factors = np.linalg.cholesky(self.k), term.factors
        self.m = root @ factors.mean[0, 0, :count].numpy()
        spread = root @ factors.root[0, 0, :count, :count].numpy()
        self.s, self.alpha = spread @ spread.T, float(factors.shape)
        self.beta = float(factors.rate) * length

    def cost(self, point):
        return (self.alpha / self.beta - self.latent(point)) * self.tilt_at_nodes

    def divergence(self):
        (a, b), alpha, beta = self.prior, self.alpha, self.beta
        scaled = self.k_inverse @ self.s
        gaussian = np.trace(scaled) + self.m @ self.k_inverse @ self.m - len(self.m)
        gamma = (alpha - a) * special.digamma(alpha) - special.gammaln(alpha) + special.gammaln(a)
        gamma += a * np.log(beta / b) + alpha * (b - beta) / beta
        return (gaussian - np.linalg.slogdet(scaled)[1]) / 2 + gamma


class ProductOracle:
    """Covariates and marks are given as z in [0, 1]. The covariate changes once a `step`."""

    def __init__(self, terms, sequences, *, end, cut, support, step, trend, point):
        self.point, self.child = point, []
        events, pairs, baseline, trigger = [], [], [], []
        for times, marks, covariate in sequences:
            for t, mark in zip(times, marks, strict=True):
                low, high = max(cut - t, 0), min(end - t, support)
                if low < high:
                    trigger += [(x, mark, w) for x, w in zip(*legendre(low, high, 20), strict=True)]
                if t < cut:
                    continue
                for s, parent_mark in zip(times, marks, strict=True):
                    if 0 < t - s <= support:
                        pairs.append((t - s, parent_mark))
                        self.child.append(len(events))
                events.append((t, covariate[int(t // step)]))
            for i, value in enumerate(covariate):
                if (high := (i + 1) * step) > cut:
                    rule = legendre(max(i * step, cut), high, 6)
                    baseline += [(x, value, w) for x, w in zip(*rule, strict=True)]
        events, pairs, baseline, trigger = (
            np.array(x).T for x in (events, pairs, baseline, trigger)
        )
        mu = Curve(terms[0], end, events[0], baseline[0])
        phi = Curve(terms[1], support, pairs[0], trigger[0])
        s = Curve(terms[2], 1.0, events[1], baseline[1])
        k = Curve(terms[3], 1.0, pairs[1], trigger[1], trend)
        self.curves = [mu, phi, s, k]
        self.products = [((mu, s), baseline[2]), ((phi, k), trigger[2])]

    def claims(self):
        background, pairs = (
            np.prod([c.claim(self.point, False) * c.tilt_at_points for c in curves], 0)
            for curves, _ in self.products
        )
        return background, pairs, background + np.bincount(self.child, pairs, len(background))

    def iterate(self, count):
        for turn in range(count):
            background, pairs, intensity = self.claims()
            shares = background / intensity, pairs / intensity[self.child]
            for (curves, weights), share in zip(self.products, shares, strict=True):
                own, other = curves[turn % 2], curves[1 - turn % 2]
                own.weights = weights * other.cost(self.point) * own.tilt_at_nodes
                own.update(share, self.point)

    def elbo(self):
        spent = sum(w @ (a.cost(False) * b.cost(False)) for (a, b), w in self.products)
        return np.log(self.claims()[2]).sum() - spent - sum(c.divergence() for c in self.curves)
