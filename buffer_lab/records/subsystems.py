"""Which of the base's groups each row is about."""

from collections.abc import Mapping, Sequence

import numpy as np

from buffer_env import InputError
from buffer_env.errors import check_choice
from buffer_lab.records import words
from buffer_lab.records.cells import Cells


def chosen_groups(names: Sequence[str], choice: str | None) -> list[int]:
    """The positions of the groups that a stage's or a group's name means."""
    stages = [name.partition(".")[0] for name in names]
    check_choice("subsystem", choice, dict.fromkeys([*stages, *names]))
    return [i for i, name in enumerate(names) if choice in (None, name, stages[i])]


def translate_subsystems(
    cells: Cells, names: Sequence[str], chosen: Sequence[int], sides: Mapping[str, str]
) -> None:
    """Make `subsystem` a position among `names`, and leave out the rows of groups not `chosen`."""
    cells.check_errors("subsystem")
    if "subsystem" in cells.headings:
        cells.translate("subsystem", words.subsystem_reader(names, sides))
        other = "the other" if len(names) == 2 else "another"
        cells.leave_out(~np.isin(cells.rows["subsystem"], chosen), f"is about {other} subsystem")
    elif len(chosen) == 1:
        cells.rows["subsystem"] = chosen[0]
    else:
        raise InputError(
            "does not say which subsystem a machine is in. Pass --subsystem, or put the "
            f"subsystem before each machine's name, as in '{names[0]} M1'."
        )
