"""A batch is an array or a tensor with a row for each copy, a dict of those, or a list of rows."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray


def each_array(change: Callable[[Any], Any], seen: Any) -> Any:
    """Change an array, or each array of a dict."""
    if isinstance(seen, Mapping):
        return {key: each_array(change, value) for key, value in seen.items()}
    return change(seen)


def rows_of(batch: Any) -> list[Any]:
    """The batch as a list of rows."""
    if not isinstance(batch, Mapping):
        return list(batch)
    rows = zip(*map(rows_of, batch.values()), strict=True)
    return [dict(zip(batch, row, strict=True)) for row in rows]


def stacked(batch: Any) -> Any:
    """The batch in one piece."""
    if not isinstance(batch, list):
        return batch
    first = batch[0]
    if isinstance(first, Mapping):
        return {key: stacked([row[key] for row in batch]) for key in first}
    if hasattr(first, "new_tensor"):
        return first.new_tensor(np.stack(list(map(as_array, batch))))
    return np.stack(batch)


def flattened(batch: Any) -> NDArray[Any]:
    """All the numbers of each row (rows, n)."""
    batch = stacked(batch)
    if isinstance(batch, Mapping):
        return np.hstack([flattened(batch[key]) for key in sorted(batch)])
    return as_array(batch).reshape(len(batch), -1)


def as_array(numbers: Any) -> NDArray[Any]:
    """A number, list, array or tensor as an array. Anything else gives one of objects."""
    if hasattr(numbers, "detach"):
        tensor = numbers.detach().cpu()
        is_short = tensor.is_floating_point() and tensor.element_size() < 4
        numbers = tensor.float() if is_short else tensor  # NumPy has no bfloat16.
        return np.asarray(numbers.numpy())
    try:
        return np.asarray(numbers)
    except (TypeError, ValueError, RuntimeError):
        return np.array(None)
