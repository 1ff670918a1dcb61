"""Synthetic related areas, and their covariances as dense matrices in the textbook's form."""

import numpy as np
import pandas as pd
from dense import Dense
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax

AREAS = 30
CODES = np.array([f"a{i:02}" for i in range(AREAS)])


def lattice(rows, columns):
    """The pairs of cells that share a side."""
    cells = np.arange(rows * columns).reshape(rows, columns)
    pairs = [(cells[:, 1:], cells[:, :-1]), (cells[1:], cells[:-1])]
    return np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])


# A lattice with a diagonal, a triangle, a pair and an island, in no order.
_PAIRS = np.vstack([lattice(4, 6), [[0, 7], [24, 25], [25, 26], [24, 26], [27, 28]]])
PAIRS = np.random.default_rng(0).permutation(AREAS)[_PAIRS]
GRAPH = pd.DataFrame(CODES[PAIRS], columns=["area", "neighbour"])
REGION = np.arange(AREAS) * 7 % 6
SAME_REGION = 1.0 * (REGION[:, None] == REGION)


def adjacency(pairs=PAIRS, size=AREAS):
    matrix = np.zeros((size, size))
    matrix[*pairs.T] = 1
    return np.maximum(matrix, matrix.T)


def structure(A):
    return np.diag(np.maximum(A.sum(1), 1)) - A


def leroux(rho, A):
    return np.linalg.inv((1 - rho) * np.eye(len(A)) + rho * structure(A))


def sar(rho, A):
    root = np.eye(len(A)) - rho * A / np.maximum(A.sum(1, keepdims=True), 1e-300)
    return np.linalg.inv(root.T @ root)


def bym2(rho, A):
    S, labels = np.linalg.pinv(structure(A)), connected_components(A)[1]
    scales = np.exp(np.bincount(labels, np.log(np.diag(S))) / np.bincount(labels))
    return (1 - rho) * np.eye(len(A)) + rho * S / scales[labels, None]


CORRELATIONS = {"leroux": leroux, "sar": sar, "bym2": bym2}


class DenseRelated(Dense):
    """`covariance` gives the matrix of all cells of all areas."""

    def _G(self, theta):
        return self.covariance(np.asarray(theta, dtype=float))

    def _dG(self, theta):
        nudged = np.asarray(theta) + 1e-30j * np.eye(len(theta))
        return [np.imag(self.covariance(point)) / 1e-30 for point in nudged]

    def errors(self, theta):
        """The covariance of all errors of prediction under REML: g1 + g2, and g3."""
        return self._g1(theta) + self._g2(theta), self._g3(theta, "reml")


def sample(G, cells=1, seed=0):
    """A shuffled table whose index is the place of the cell; two areas have no estimate."""
    rng, size = np.random.default_rng(seed), len(G)
    values, vectors = np.linalg.eigh(G)
    root = vectors * np.sqrt(values.clip(0)) @ vectors.T
    x, se = rng.normal(size=size), rng.uniform(0.4, 1.0, size)
    y = 10 + x + root @ rng.normal(size=size) + se * rng.normal(size=size)
    area, year = np.divmod(np.arange(size), cells)
    rows = pd.DataFrame(
        {"area": [f"a{i:02}" for i in area], "year": year, "x": x, "y": y, "se": se}
    )
    rows = rows.assign(region=REGION[area % AREAS], people=1.0 + area % 7)
    rows.loc[np.isin(area, [3, 11]) | (rows.index == size - 2), ["y", "se"]] = np.nan
    return rows.sample(frac=1, random_state=seed)


def dense_of(rows, covariance, cells=1):
    y, x, se = (rows[it].sort_index().to_numpy().reshape(-1, cells) for it in ("y", "x", "se"))
    return DenseRelated(covariance, y, np.stack([np.ones_like(x), x], -1), np.nan_to_num(se) ** 2)


def leroux_posterior(rows):
    """On a grid, for a standard half-Cauchy prior of the deviation and a uniform one of rho."""
    dense = dense_of(rows, lambda t: t[0] * leroux(t[1], adjacency()))
    shares = (np.arange(24) + 0.5) / 24
    thetas = [(np.tan(np.pi / 2 * a) ** 2, 0.999 * b) for a in shares for b in shares]
    weights = softmax([dense.loglik(it, "reml") for it in thetas])
    means = np.array([dense.predict(it).ravel() for it in thetas])
    variances = np.array([np.diag(dense._g1(it) + dense._g2(it)) for it in thetas])
    mse = weights @ (variances + (means - weights @ means) ** 2)
    return pd.DataFrame({"estimate": weights @ means, "mse": mse, "se": np.sqrt(mse)})
