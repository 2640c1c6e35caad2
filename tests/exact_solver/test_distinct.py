import numpy as np
import pytest

from exact_solver.factored.distinct import distinct_pairs


@pytest.mark.parametrize("shape", [(1, 1), (7, 200), (3000, 200), (2**17, 2**17)])
@pytest.mark.parametrize("count", [0, 1, 5000])
def test_pairs_are_numbered_as_by_sorting_in_a_grid_of_any_size(shape, count):
    rng = np.random.default_rng(0)
    left, right = (
        rng.integers(size, size=count).astype(np.min_scalar_type(size)) for size in shape
    )
    lefts, rights, position = distinct_pairs(left, right, shape)
    pairs = list(zip(left.tolist(), right.tolist(), strict=True))
    assert list(zip(lefts, rights, strict=True)) == sorted(set(pairs))
    assert list(zip(lefts[position], rights[position], strict=True)) == pairs
