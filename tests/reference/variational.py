"""The paper's energies (Duran et al., sections 2 and 3.3), and its gradient descent."""

from itertools import product

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import LinearOperator, cg


def weights(pan, h, peak):
    """w(p,q) as a matrix, without the pixel's own weight."""
    height, width = pan.shape
    padded = np.pad(pan * 255 / peak, 4, "symmetric")
    y, x = np.mgrid[:height, :width]
    distances, others = [], []
    for dy, dx in product(range(-3, 4), repeat=2):
        if dy or dx:
            ssd = sum(
                (padded[y + 4 + i, x + 4 + j] - padded[y + 4 + i + dy, x + 4 + j + dx]) ** 2
                for i, j in product(range(-1, 2), repeat=2)
            )
            inside = (y + dy >= 0) & (y + dy < height) & (x + dx >= 0) & (x + dx < width)
            distances.append(np.where(inside, ssd, np.inf).ravel())
            others.append(np.where(inside, (y + dy) * width + x + dx, 0).ravel())
    w = np.exp(-(np.array(distances) - np.min(distances, axis=0)) / h**2)
    w /= w.sum(axis=0) + w.max(axis=0)
    pixels = np.tile(np.arange(pan.size), len(w))
    return sparse.csr_array((w.ravel(), (pixels, np.ravel(others))), (pan.size, pan.size))


def laplacian(pan, h, peak):
    w = weights(pan, h, peak)
    return sparse.diags_array((w + w.T).sum(axis=1)) - (w + w.T)


class Nlvd:
    """One band's energy."""

    def __init__(self, pan, band, geometry, mu=50, delta=6.21, h=1.25):
        self.pan, self.band, self.geometry = pan, band, geometry
        self.laplacian = laplacian(pan, h, np.percentile(pan, 99.9))
        self.data_weight, self.ratio_weight = mu * geometry.ratio**2, delta / np.mean(pan**2)
        self.upsampled, self.lowpass = geometry.up(band), geometry.up(geometry.sample(pan))

    def gradient(self, u):
        return (
            (self.laplacian @ u.ravel()).reshape(u.shape)
            + self.data_weight * self.geometry.spread(self.geometry.sample(u) - self.band)
            + self.ratio_weight * self.lowpass * (u * self.lowpass - self.upsampled * self.pan)
        )

    def _hessian(self):
        constant = self.gradient(np.zeros_like(self.pan))

        def times(u):
            return (self.gradient(u.reshape(self.pan.shape)) - constant).ravel()

        return LinearOperator((self.pan.size,) * 2, times, dtype=float), constant

    def largest_curvature(self):
        hessian, vector = self._hessian()[0], np.random.default_rng(0).random(self.pan.size)
        for _ in range(40):
            vector = hessian @ (vector / np.linalg.norm(vector))
        return np.linalg.norm(vector)

    def iterates(self, step):
        """The paper's explicit gradient descent from ũ, without end."""
        u = self.upsampled
        while True:
            u = u - step * self.gradient(u)
            yield u

    def descend(self):
        last = self.upsampled
        for count, u in enumerate(self.iterates(1 / self.largest_curvature()), 1):
            if count % 500 == 0:
                if np.abs(u - last).max() < 1e-6 * self.pan.max():
                    return u
                last = u

    def minimiser(self):
        """Where `descend` ends, found sooner."""
        hessian, constant = self._hessian()
        u, failed = cg(hessian, -constant.ravel(), self.upsampled.ravel(), rtol=1e-11)
        assert not failed
        return u.reshape(self.pan.shape)


def _coupled(pan, ms, geometries, alphas, prior, mu=5, lam=15, anchor=0.02):
    start = np.array([geometry.up(band) for geometry, band in zip(geometries, ms, strict=True)])

    def energy(flat):
        u = flat.reshape(start.shape)
        mix = np.tensordot(alphas, u, 1) - pan
        value = lam / 2 * np.sum(mix**2) + anchor / 2 * np.sum((u - start) ** 2)
        gradient = lam * np.multiply.outer(alphas, mix) + anchor * (u - start)
        for k, geometry in enumerate(geometries):
            misfit, weight = geometry.sample(u[k]) - ms[k], mu * geometry.ratio**2
            own, slope = prior(u[k])
            value += own + weight / 2 * np.sum(misfit**2)
            gradient[k] += slope + weight * geometry.spread(misfit)
        return value, gradient.ravel()

    options = {"maxiter": 5000, "ftol": 1e-15, "gtol": 1e-6}
    found = optimize.minimize(energy, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    return found.x.reshape(start.shape)


def nlv(pan, ms, geometries, alphas, h):
    matrix = laplacian(pan, h, np.percentile(pan, 99.9))

    def prior(u):
        slope = (matrix @ u.ravel()).reshape(u.shape)
        return np.sum(u * slope) / 2, slope

    return _coupled(pan, ms, geometries, alphas, prior)


def pxs(pan, ms, geometries, alphas, gamma=8, epsilon=8):
    grey = np.percentile(pan, 99.9) / 255
    down, right = (np.diff(np.eye(n), axis=0, append=np.eye(n)[-1:]) for n in pan.shape)

    def slopes(u):
        differences = np.array([down @ u, u @ right.T])
        return differences, np.sqrt(np.sum(differences**2, axis=0) + (epsilon * grey) ** 2)

    theta = np.divide(*slopes(pan))

    def prior(u):
        differences, length = slopes(u)
        flux = differences / length - theta
        value = np.sum(length) - np.sum(theta * differences)
        return gamma * grey * value, gamma * grey * (down.T @ flux[0] + flux[1] @ right)

    return _coupled(pan, ms, geometries, alphas, prior)
