"""Where along a window a local-linear fit computes its risk sets.

An event at distance x from the mark is compared with its risk set at b0 + b1 x. That is one pass
over the subjects for each distinct x. When there are many, the passes are made at a few nodes,
and each event is shared among them by its Lagrange weights: polynomial interpolation in x.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from markcox.model.arrays import FloatArray, sum_by

NODE_COUNTS = (4, 6, 8, 10, 13, 17, 22, 30, 40)


@dataclass(frozen=True)
class Nodes:
    basis: FloatArray  # (degree + 1) x nodes: the rows 1 and x
    shares: FloatArray  # events x nodes; each row adds up to 1
    is_exact: bool = True


def single_node(events: int) -> Nodes:
    return Nodes(np.ones((1, 1)), np.ones((events, 1)))


class NodeChooser:
    def __init__(self, distance: FloatArray, weight: FloatArray) -> None:
        self.distinct, self._of_event = np.unique(distance, return_inverse=True)
        self._mass = sum_by(self._of_event, weight)

    def nodes(self, count: int) -> Nodes:
        is_exact = len(self.distinct) <= count + 1
        at = self.distinct if is_exact else _lobatto_nodes(self.distinct, self._mass, count)
        shares = _lagrange_weights(at, self.distinct)[self._of_event]
        return Nodes(np.array([np.ones(len(at)), at]), shares, is_exact)


def _lobatto_nodes(x: FloatArray, mass: FloatArray, count: int) -> FloatArray:
    """The Gauss-Lobatto nodes of the events' own distribution, by the Lanczos recurrence.

    They gather where the marks are heaped, and the errors of interpolating between them cancel
    over the events. They include both ends of the window, because the likelihood could have no
    maximum if a rare level had an event beyond the last node.
    """
    basis = np.zeros((count - 2, len(x)))
    vector = np.sqrt(mass * (x - x[0]) * (x[-1] - x))
    for row in range(count - 2):
        for _ in range(2):  # twice, to stay orthogonal
            vector = vector - basis.T @ (basis @ vector)
        basis[row] = vector / np.linalg.norm(vector)
        vector = x * basis[row]
    return np.array([x[0], *linalg.eigvalsh((basis * x) @ basis.T), x[-1]])


def _lagrange_weights(nodes: FloatArray, x: FloatArray) -> FloatArray:
    """By the barycentric formula."""
    apart = nodes[:, None] - nodes + np.eye(len(nodes))
    distance = x[:, None] - nodes
    is_on_node = distance == 0
    terms = 1 / (np.where(is_on_node, 1, distance) * apart.prod(axis=1))
    terms = np.where(is_on_node.any(axis=1, keepdims=True), is_on_node, terms)
    return terms / terms.sum(axis=1, keepdims=True)
