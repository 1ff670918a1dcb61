"""Which areas are related, as arrays: their regions, and their graph in a narrow band."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsae.core._linalg import PANEL
from jaxsae.core._padding import area_class, padded

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SEARCHES = 4


class Graph(NamedTuple):
    """Symmetric matrices over the areas, each as a vector of its entries at the same places.

    Attributes:
        identity: 1 on the diagonal.
        degree: On the diagonal, the number of neighbours; 1 for an island.
        adjacency: 1 between neighbours.
        weights: Between neighbours, the mean of their two weights.
    """

    identity: Any
    degree: Any
    adjacency: Any
    weights: Any
    lagged: Any  # W + W', for weights W whose rows sum to 1
    lagged_twice: Any  # W'W, if its places are included
    rows: Any
    columns: Any

    def row_sums(self, entries: Array) -> Array:
        """The diagonal matrix of the sums of the rows."""
        sums = jax.ops.segment_sum(entries, self.rows, len(entries))
        return self.identity * jnp.take(sums, self.rows, mode="clip")


class Network(NamedTuple):
    """A graph whose nodes are numbered so that its matrices have n by n blocks in a band."""

    graph: Graph
    area_of_node: Any  # (n, b); beyond the areas for a spare node
    node_of_area: Any  # (m,); beyond the nodes for an added area
    components: Any  # (n, b, c): 1 for the members of each with several areas, if they are needed


class Relations(NamedTuple):
    network: Network | None
    region_of_area: Any  # (m,) or None
    regions: Any  # 0, ..., g - 1


class Band(NamedTuple):
    """The areas in the order of the band, its half-width, and each area's component."""

    order: np.ndarray
    width: int
    components: np.ndarray


def _matrix(rows: np.ndarray, columns: np.ndarray, values: Any, size: int) -> "csr_array":
    from scipy.sparse import csr_array

    return csr_array((np.broadcast_to(values, rows.shape), (rows, columns)), shape=(size, size))


def narrow_band(rows: np.ndarray, columns: np.ndarray, areas: int) -> Band:
    """Cuthill and McKee's order. Seeded draws depend on it, so no tie is left to a library."""
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    by_degree = np.argsort(np.bincount(rows, minlength=areas), kind="stable")
    rank = np.argsort(by_degree)
    rows, columns = rank[rows], rank[columns]
    labels = connected_components(_matrix(rows, columns, 1.0, areas))[1]
    labels = np.unique(labels, return_index=True)[1][labels]
    starts, found = np.unique(labels), []
    for _ in range(_SEARCHES):
        # One search from an extra root covers all components. The next starts where it ended.
        roots = np.full(len(starts), areas)
        rooted = _matrix(np.append(rows, roots), np.append(columns, starts), 1.0, areas + 1)
        rooted.sort_indices()
        order = breadth_first_order(rooted, areas, return_predecessors=False)[1:]
        order = order[np.argsort(labels[order], kind="stable")]
        places = np.argsort(order)
        found.append((int(np.abs(places[rows] - places[columns]).max()), order))
        starts = order[np.append(np.diff(labels[order]) != 0, True)]
    width, order = min(found, key=lambda it: it[0])
    return Band(by_degree[order], width, labels[rank])


def _entries(weights: "csr_array", *, second_order: bool) -> Graph:
    from scipy.sparse import identity

    size = weights.shape[0]
    lag = weights.multiply(1 / np.maximum(weights.sum(1), 1e-300)[:, None]).tocsr()
    twice = (lag.T @ lag).tocsr() if second_order else 0 * weights
    pattern = (identity(size, format="csr") + weights + twice).tocsr()
    pattern.sort_indices()
    rows, columns = (it.astype(np.int64) for it in pattern.nonzero())
    links, lagged, twice = (
        np.asarray(it.tocsr()[rows, columns]).ravel()
        for it in ((weights + weights.T) / 2, lag + lag.T, twice)
    )
    own, degrees = 1.0 * (rows == columns), np.maximum(np.diff(weights.indptr), 1)
    return Graph(own, own * degrees[rows], 1.0 * (links > 0), links, lagged, twice, rows, columns)


def network_of(
    band: Band, edges: tuple[np.ndarray, ...], *, second_order: bool, centred: bool, exact: bool
) -> Network:
    """`edges` are the rows, columns and weights of a symmetric pattern.

    A researcher's function must see the real entries alone, and so needs `exact`.
    """
    areas, node_of_area = len(band.order), np.argsort(band.order)
    weights = _matrix(node_of_area[edges[0]], node_of_area[edges[1]], edges[2], areas)
    graph, size = _entries(weights, second_order=second_order), PANEL
    while np.abs(graph.rows // size - graph.columns // size).max() > 1:
        size += PANEL
    nodes, length = (
        -(-areas // size) * size,
        len(graph.rows) if exact else area_class(len(graph.rows)),
    )
    fills = [0] * (len(graph) - 2) + [nodes] * 2
    graph = Graph(*(padded(it, length, fill=fill) for it, fill in zip(graph, fills, strict=True)))
    joined = np.flatnonzero(np.bincount(band.components) > 1)[: areas * centred]
    members = padded(1.0 * (band.components[band.order, None] == joined), nodes)
    area_of_node = padded(band.order, nodes, fill=np.iinfo(np.int32).max).reshape(-1, size)
    return Network(
        graph, area_of_node, node_of_area, members.reshape(*area_of_node.shape, len(joined))
    )
