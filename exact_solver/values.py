"""Action values, which are asked for in one way under every policy and criterion."""

import numpy as np
from numpy.typing import ArrayLike

from buffer_env import InputError, Layout
from buffer_env.arrays import Floats, Ints, Rows
from buffer_env.caching import cached_property
from buffer_env.errors import format_bytes
from buffer_env.policies import MAX_TABLE_ENTRIES


class ActionValues:
    """An action matters only through the decision that it makes, so one value for each is kept."""

    def action_values(self, observation: ArrayLike | None = None) -> Floats:
        """Q: the value of taking an action once, and following the policy from then on.

        It is (actions,) for one observation, (..., actions) for a batch, and (states, actions) for
        none. In the long run Q = r - g + E h, whose mean under the policy is the `bias`. For a
        total Q = r + c E v, whose mean is the `values`; under a horizon it is the first period's.
        An illegal action has its legal twin's value.
        """
        layout = self._layout
        states = layout.every_state() if observation is None else layout.locate_batch(observation)
        batch = np.broadcast(*states)
        if (entries := batch.size * layout.actions) > MAX_TABLE_ENTRIES:
            raise InputError(
                f"A value for every action in {batch.size:,} states would need "
                f"{format_bytes(8 * entries)}, and the limit is {MAX_TABLE_ENTRIES:,} values. "
                "Ask for fewer observations at a time."
            )
        coordinates = [np.asarray(axis)[..., None] for axis in states]
        actions = np.arange(layout.actions)
        if observation is not None:
            return self.values_of(coordinates, actions)
        # Blocks share their numbers, which spares an index as large as the result.
        values = np.empty((layout.blocks, layout.states // layout.blocks, layout.actions))
        within = np.broadcast_to(layout.decision_within_block(coordinates, actions), values.shape)
        for block, own in enumerate(self.decision_values.reshape(layout.blocks, -1)):
            own.take(within[block], out=values[block], mode="clip")
        return values.reshape(layout.states, -1)

    def values_of(self, coordinates: Rows, actions: Ints) -> Floats:
        """Q for the coordinates of states and for actions, which broadcast."""
        return self.decision_values.take(self._layout.decision(coordinates, actions))

    @cached_property
    def decision_values(self) -> Floats:
        """Q by the number of a decision."""
        raise NotImplementedError

    @cached_property
    def _layout(self) -> Layout:
        raise NotImplementedError
