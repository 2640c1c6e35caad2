"""What exact and simulated comparisons share: their files, and the interval over seeds."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from buffer_env.errors import InputError, check_version
from buffer_env.files import PathLike, decode, read_bytes
from buffer_lab.results import FORMAT_VERSION, save_result

MAX_FILE_BYTES = 2**25


class Record(BaseModel):
    """Frozen data, whose numbers are finite."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class SavedComparison(Record):
    """A record with `rows`, which can be written and read again."""

    def to_dict(self) -> dict[str, Any]:
        """Plain data."""
        return self.model_dump(mode="json")

    def save(self, path: PathLike) -> None:
        """Write the rows as .csv, or everything as .json."""
        save_result(self.to_dict(), path)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read the JSON that `save` wrote."""
        text = decode(read_bytes(Path(path), MAX_FILE_BYTES), Path(path))
        try:
            content = json.loads(text)
            check_version(content["format_version"], FORMAT_VERSION, f"{path}: ")
            if "scores" in content and "scores" not in cls.model_fields:
                raise InputError(
                    f"{path}: holds simulated scores, of a line that is too large to solve, and "
                    "this needs exact ones. Draw it with 'buffer-line compare --plot', or read it "
                    "with buffer_lab.SimulatedComparison.load."
                )
            return cls.model_validate(content)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(
                f"{path}: is damaged, or is not a comparison. Write one with "
                "'buffer-line compare --out FILE.json'."
            ) from None


def median_interval(values: Sequence[float]) -> tuple[float, float, float]:
    """Two order statistics, and the chance that they enclose the true median.

    They are the closest pair with at least 95%. Below six values there is none: then the extremes.
    """
    ordered, count = sorted(values), len(values)

    def confidence(trimmed: int) -> float:
        return 1 - 2 * sum(math.comb(count, i) for i in range(trimmed + 1)) / (1 << count)

    trimmed = 0
    while confidence(trimmed + 1) >= 0.95:
        trimmed += 1
    return ordered[trimmed], ordered[-1 - trimmed], confidence(trimmed)
