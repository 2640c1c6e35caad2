"""How far a fit's records leave a group's numbers in doubt, as draws of those numbers."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from buffer_env.line.fields import Frozen, Matrix, Probability, optional

Draw = dict[str, Any]  # A value for some of a doubt's keys.

_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_Success = Annotated[float, Field(gt=0, le=1)]
_Point = tuple[Annotated[float, Field(ge=0)], Probability, Probability, Probability, Probability]


class Doubt(Frozen):
    """Each list has the fitted value, and then equally plausible ones. Their n-th go together."""

    shape: tuple[_Positive, ...] = optional("A Weibull life's shape: as fitted, then draws.", ())
    scale: tuple[_Positive, ...] = optional("The same for its scale, in periods.", ())
    wear_loaded: tuple[Matrix, ...] = optional("The same for that matrix.", ())
    wear_idle: tuple[Matrix, ...] = optional("The same for that matrix.", ())
    preventive_success: tuple[_Success, ...] = optional("The same for PM's `success`.", ())
    corrective_success: tuple[_Success, ...] = optional("The same for a repair's `success`.", ())
    preventive_restores: Matrix = optional("The same for PM's `restores`.", ())
    corrective_restores: Matrix = optional("The same for a repair's `restores`.", ())
    records: tuple[_Point, ...] = optional(
        "Rows of an age in periods and the share that outlast it: by the records, at both ends of "
        "its 95% band, and by the fit.",
        (),
    )

    @property
    def lists(self) -> dict[str, Any]:
        """The keys that have draws."""
        return {key: values for key, values in self if values and key != "records"}

    @model_validator(mode="after")
    def _check(self) -> Self:
        lengths = set(map(len, self.lists.values()))
        rows = (values for values in self.lists.values() if np.ndim(np.array(values, object)) > 1)
        if len(lengths) > 1 or 1 in lengths or not all(map(_are_chances, rows)):
            raise ValueError("its lists do not match. Fit the line again, or delete its doubt.")
        return self


def _are_chances(rows: Any) -> bool:
    array = np.array(rows, object)
    return isinstance(array.flat[0], float) and bool((abs(array.sum(axis=-1) - 1) < 0.01).all())
