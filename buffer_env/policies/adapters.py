"""Any policy as a table, or as whatever a simulation can run."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.line import LineLike
from buffer_env.policies.asking.actors import Actor, CentralActor
from buffer_env.policies.asking.stationarity import NotStationaryError, stationary_actions
from buffer_env.policies.asking.teams import Team
from buffer_env.policies.asking.views import OfObservation
from buffer_env.policies.tables import Policy, PolicyTable, check_table_size


class Predictor(Protocol):
    """An object with Stable-Baselines3's `predict`."""

    def predict(self, observation: Any, /) -> Any:
        """(actions, state) for a batch of observations."""


Function = Callable[[Any], Any]
PolicyLike = Policy | Function | Predictor | Mapping[str, Function] | NDArray[Any] | list[Any]


def tabulate(
    line: LineLike,
    policy: PolicyLike,
    *,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
) -> PolicyTable:
    """Any policy as a table for this line. One that draws at random or has memory is refused.

    `observe` turns an observation into what the policy was trained to see, and `mask` into the
    mask that it was trained with. The environment's own forms need neither. A dict holds a function
    for each agent of `multi_agent.parallel_env`.
    """
    layout = Layout(line)
    adapted = adapt(layout, policy, observe, mask)
    if isinstance(adapted, Actor):
        return _table_of(adapted)
    return adapted.to_table()


def adapt(
    layout: Layout, policy: PolicyLike, observe: OfObservation | None, mask: OfObservation | None
) -> Policy | Actor:
    """A policy that fits the line: as data if it is data, or else ready to be asked."""
    if isinstance(policy, Policy):
        policy.check_fits(layout.line)
    if isinstance(policy, np.ndarray | list):
        policy = PolicyTable(layout.line, policy)
    if isinstance(policy, Mapping):
        if observe is not None or mask is not None:
            raise InputError(
                "Each agent is shown its own observation and mask. Leave out observe= and mask=, "
                "and make any change within the agents' functions."
            )
        return Team(layout, policy)
    if not isinstance(policy, Policy):
        return CentralActor(layout, policy, observe, mask)
    if observe is not None or mask is not None:
        raise InputError(
            f"The policy '{policy.name}' already gives an action for each of the line's states. "
            "Leave out observe= and mask=, which are for functions and models."
        )
    return policy


def adapt_for_run(
    layout: Layout,
    policy: PolicyLike,
    observe: OfObservation | None,
    mask: OfObservation | None,
    periods: int,
) -> Policy | Actor:
    """As `adapt`, but a library's model becomes a table where that is the same, and faster.

    The user's own code may remember what it is asked, so it sees the run's periods and no others.
    """
    adapted = adapt(layout, policy, observe, mask)
    # A network answers for a hundred states in a batch about as fast as for one alone.
    worth_a_table = layout.states <= min(100 * periods, 10**6)
    if isinstance(adapted, Actor) and adapted.is_stock and worth_a_table:
        with suppress(NotStationaryError):
            return _table_of(adapted)
        return adapt(layout, policy, observe, mask)  # One that has not been asked yet.
    return adapted


def _table_of(actor: Actor) -> PolicyTable:
    check_table_size(actor.layout, stochastic=False)
    actions = actor.table() if isinstance(actor, Team) else stationary_actions(actor)
    return PolicyTable(actor.layout.line, actions, actor.name)
