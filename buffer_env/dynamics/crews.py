"""Who gets a crew when more machines ask than crews are free.

Machines are bits, by their position in the observation. A *queue* (turns, 2) lists who is served
in turn: some machines as bits, and whether those of them that wait for a repair are meant (1) or
those that work (0). Within a turn, the observation's order holds.
"""

import numpy as np

from buffer_env.arrays import Ints
from buffer_env.compiling.kernels import kernel

REPAIRS_FIRST = np.array([[-1, 1], [-1, 0]])  # The environment's own queue.


@kernel(inner=True)
def allot(asked: int, waiting: int, working: int, free: int, queue: Ints) -> int:
    """Those of the `asked` machines that start a job."""
    served = 0
    for turn in range(len(queue)):
        candidates = asked & ~served & queue[turn, 0] & (waiting if queue[turn, 1] else working)
        while candidates and free > 0:
            first = candidates & -candidates
            served |= first
            candidates ^= first
            free -= 1
    return served


@kernel(lean=True)
def allot_each(asked: Ints, waiting: Ints, working: Ints, free: Ints, queue: Ints) -> None:
    """`allot` for arrays (n,). The result replaces `asked`."""
    for i in range(len(asked)):
        asked[i] = allot(asked[i], waiting[i], working[i], free[i], queue)
