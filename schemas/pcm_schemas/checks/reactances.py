"""Whether a network's flows are defined. Only negative reactances can leave them undefined."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

# A loop whose reactances sum to less than this share of their sizes multiplies flows by hundreds.
_LEAST_SHARE = 1e-3


def cancelling_lines(ends: np.ndarray, reactance: np.ndarray) -> np.ndarray:
    """Return the indices of lines whose reactances nearly cancel around a loop, if any."""
    negative = np.flatnonzero(reactance < 0)
    if not len(negative):
        return negative
    lines, buses = len(ends), ends.max() + 1
    entries = np.tile([1.0, -1.0], lines), (np.repeat(np.arange(lines), 2), ends.ravel())
    incidence = sparse.csc_array(entries, shape=(lines, buses))
    island = connected_components(incidence.T @ incidence, directed=False)[1]
    free = np.setdiff1d(np.arange(buses), np.unique(island, return_index=True)[1])
    scaled = (sparse.diags_array(np.abs(reactance) ** -0.5) @ incidence[:, free]).tocsr()
    # With every reactance positive the matrix is regular. The true one differs from it in rank
    # len(negative), and is singular where this small one is.
    angles = splu((scaled.T @ scaled).tocsc()).solve(scaled[negative].T.toarray())
    shares, modes = np.linalg.eigh(np.eye(len(negative)) - 2 * scaled[negative] @ angles)
    if np.abs(shares).min() >= _LEAST_SHARE:
        return negative[:0]
    flow = np.abs(scaled @ (angles @ modes[:, np.abs(shares).argmin()])) / np.abs(reactance) ** 0.5
    return np.flatnonzero(flow > 0.01 * flow.max())
