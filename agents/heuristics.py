"""Rules of thumb that need no tuning."""

import numpy as np
from numpy.typing import ArrayLike

from buffer_env import MachineRule, load_line
from buffer_env.errors import whole_number
from buffer_env.line import LineLike


class ThresholdRule(MachineRule):
    """Start PM on every working machine at or past a threshold, which may depend on the level.

    `thresholds` (2, levels) holds the upstream's and the downstream's, in the paper's labels:
    1 maintains even a new machine, and N (the failed condition) never does.
    """

    def __init__(self, line: LineLike, thresholds: ArrayLike, name: str) -> None:
        line = load_line(line)
        self.thresholds = np.broadcast_to(np.array(thresholds), (2, line.buffer.capacity + 1))
        up, down = (
            np.arange(1, side.conditions) >= own[:, None]
            for side, own in zip(line.subsystems, self.thresholds, strict=True)
        )
        super().__init__(line, up, down, name)

    def bands(self) -> list[tuple[int, int, int, int]]:
        """Runs of levels with one rule: (first level, last level, upstream, downstream)."""
        firsts = [0, *(np.flatnonzero(np.diff(self.thresholds).any(axis=0)) + 1).tolist()]
        ends = [*firsts[1:], self.layout.levels]
        return [
            (first, end - 1, int(self.thresholds[0, first]), int(self.thresholds[1, first]))
            for first, end in zip(firsts, ends, strict=True)
        ]


def threshold(line: LineLike, upstream: int, downstream: int) -> ThresholdRule:
    """PM from these conditions on, whatever the buffer level."""
    line = load_line(line)
    up = whole_number("The upstream threshold", upstream, 1, line.upstream.conditions)
    down = whole_number("The downstream threshold", downstream, 1, line.downstream.conditions)
    return ThresholdRule(line, [[up], [down]], f"threshold:{up},{down}")


def run_to_failure(line: LineLike) -> ThresholdRule:
    """No preventive maintenance at all."""
    line = load_line(line)
    return ThresholdRule(line, [[side.conditions] for side in line.subsystems], "run-to-failure")


def random(line: LineLike) -> MachineRule:
    """Uniform over the legal actions, which is a fair coin for each working machine."""
    return MachineRule(line, 0.5, 0.5, "random")
