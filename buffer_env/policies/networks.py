"""A policy that is greedy in a network of post-decision values. See `network_search`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from buffer_env.arrays import Ints
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.line import LineLike
from buffer_env.policies.copies import Copies
from buffer_env.policies.network_search import DecisionSearch, weight_shapes
from buffer_env.policies.searching import SearchingPolicy

LARGEST_WEIGHT = 1e6  # No value can then overflow.


class NetworkPolicy(SearchingPolicy):
    """Greedy in a network of post-decision values. It needs no table, so any line will do."""

    def __init__(
        self, line: LineLike | Layout, weights: Sequence[ArrayLike], name: str = "network"
    ) -> None:
        super().__init__(line, name)
        given = [np.asarray(matrix) for matrix in weights]
        shapes = weight_shapes(self.line)
        if [matrix.shape for matrix in given] != shapes or not all(
            matrix.dtype.kind == "f" and np.all(np.abs(matrix) <= LARGEST_WEIGHT)
            for matrix in given
        ):
            raise InputError(
                f"A network for this line is three matrices of shapes {shapes}, with entries of "
                f"at most {LARGEST_WEIGHT:g} in size and no NaN."
            )
        self.weights = [np.array(matrix, np.float32, order="C") for matrix in given]
        self._search = DecisionSearch(self.layout)

    def best_bits(self, copies: Copies) -> Ints:
        return self._search(self.weights, copies.observations, copies.knowledge).bits
