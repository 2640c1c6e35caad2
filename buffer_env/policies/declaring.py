"""The edge at which anything that a user calls a policy becomes a `Policy`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Ints, Rows
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError, check_choice
from buffer_env.line import LineLike
from buffer_env.policies.asking.calls import is_module, lacks_forward, name_of
from buffer_env.policies.asking.members import AskedPolicy, Declared, Member
from buffer_env.policies.asking.outputs import KINDS, Reader
from buffer_env.policies.asking.seats import Seat, WholeLine
from buffer_env.policies.asking.stations import check_agents, stations
from buffer_env.policies.asking.undeclared import Undeclared
from buffer_env.policies.asking.views import FEATURES, OfObservation, View
from buffer_env.policies.copies import Player
from buffer_env.policies.models.predictors import Predictor
from buffer_env.policies.tables import Policy, PolicyTable
from buffer_env.sources import PACKAGES

_NETWORKS = "actor", "network", "q_network"  # Where agents such as CleanRL's keep theirs.


class Model(Protocol):
    """An object with Stable-Baselines3's `predict`."""

    def predict(self, observation: Any, /) -> Any:
        """(actions, state) for a batch of observations."""


Function = Callable[..., Any] | Model
PolicyLike = Policy | Function | Mapping[str, Function] | NDArray[Any] | Sequence[Any]


def as_policy(
    line: LineLike,
    f: Function | Mapping[str, Function],
    returns: str = "values",
    batched: bool = False,
    memory: bool = False,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
    *,
    team: bool = False,
) -> Policy:
    """Say what a function or a torch module means. The result goes wherever a policy does.

    Args:
        f: a function of the observation. A dict has one for each agent of
            `multi_agent.parallel_env`, which is then a function of that agent's observation. A
            Stable-Baselines3 model acts greedily, unless `returns` is "probabilities".
        returns: what `f` gives for each observation.
            "action": a flat action.
            "values": a number for each flat action, of which the greatest is taken.
            "probabilities": a chance for each flat action.
            "bits": a 0 or 1 for each bit of the per-machine action.
            "bit-values": two numbers for each bit, for 0 and then for 1, flat or as (bits, 2).
            "bit-probabilities": the chance that each bit is 1, or those of 0 and 1 as above.
        batched: `f` takes many observations at once, and gives a row for each.
        memory: `f` is asked only along runs, in order, so it has no exact score.
            `f(observation, state)` returns `(output, state)`, where the state is None at the start
            of a run. With `batched`, a row stays with its run, and one state serves the batch.
            An `f(observation)` keeps its own state, and its `reset()`, if any, begins a run.
        observe: what `f` was trained to see: "features", or a function of the observation.
        mask: what it may choose from: "legal", or a function of the observation that gives a
            boolean for each of its values or chances.
        team: all the agents share `f`.
    """
    check_choice("kind of output", str(returns), KINDS)
    layout = Layout(line)

    def member(function: Any, seat: Seat, name: str) -> Member:
        if _is_model(function):
            sampled = returns.endswith("probabilities")
            return Predictor(function, seat, observe, mask, sampled=sampled, declared=True)
        view = View(seat, observe, mask, batched)
        return Declared(function, Reader(seat, returns, name), view, batched, memory)

    if team and not isinstance(f, Mapping):
        f = dict.fromkeys(stations(layout), f)
    return _asked(layout, f, member, observe)


def adopt(
    layout: Layout,
    policy: PolicyLike,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
) -> Policy:
    """Anything that may be a policy, as a `Policy` that fits the line."""
    has_view = observe is not None or mask is not None
    if isinstance(policy, np.ndarray | list | tuple) or hasattr(policy, "new_tensor"):
        policy = PolicyTable(layout, policy)  # type: ignore[arg-type]
    if isinstance(policy, Policy):
        policy.check_fits(layout.line)
        if has_view:
            raise InputError(
                f"The policy '{policy.name}' already gives an action for each of the line's "
                "states. Leave out observe= and mask=, which are for functions and models."
            )
        return _without_shortcuts(policy)
    if isinstance(policy, Mapping) and has_view:
        raise InputError(
            "Each agent is shown its own observation and mask. Leave out observe= and mask=, or "
            "give them to buffer_env.as_policy(line, team, ...) as functions of that observation."
        )

    def member(function: Any, seat: Seat, name: str) -> Member:
        if _is_model(function):
            return Predictor(function, seat, observe, mask)
        return Undeclared(function, name, View(seat, observe, mask))

    return _asked(layout, policy, member, observe)


def tabulate(
    line: LineLike,
    policy: PolicyLike,
    *,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
) -> PolicyTable:
    """Any policy as a table for this line. One that draws at random or has memory is refused.

    `observe` and `mask` are as in `as_policy`.
    """
    return adopt(Layout(line), policy, observe, mask).to_table()


def _asked(
    layout: Layout,
    given: Any,
    member: Callable[[Any, Seat, str], Member],
    observe: OfObservation | None,
) -> AskedPolicy:
    if not isinstance(given, Mapping):
        _check_callable(given)
        name = name_of(given)
        return AskedPolicy(layout, [member(given, WholeLine(layout), name)], name)
    check_agents(stations(layout), given, "policy")
    members = []
    for agent in stations(layout):
        function = given[agent]
        name = f"of the agent '{agent}'"
        if isinstance(function, Policy) or not (callable(function) or _is_model(function)):
            raise InputError(
                f"The policy {name} must be a function of that agent's observation, not "
                f"{function!r:.60}."
            )
        alike = observe == FEATURES or (observe is None and _is_model(function))
        members.append(member(function, stations(layout, alike)[agent], name))
    return AskedPolicy(layout, members, "team")


def _is_model(function: Any) -> bool:
    return callable(getattr(function, "predict", None))


def _check_callable(given: Any) -> None:
    """Refuse an object that we do not know, with the declaration that is likeliest to work."""
    if _is_model(given) or (callable(given) and not lacks_forward(given)):
        return
    parts = [name for name in _NETWORKS if is_module(getattr(given, name, None))]
    example = f"agent.{parts[0]}" if parts else "f"
    what = name_of(given) if is_module(given) else f"{given!r:.60}"
    raise InputError(
        f"{what} is not a policy. Give a table, a function from observation to action, or a "
        "Stable-Baselines3 model. Of anything else, declare the part that gives its numbers, as "
        f'in buffer_env.as_policy(line, {example}, returns="values", batched=True). '
        "agents.get_policy turns a name or a path into a policy."
    )


def _without_shortcuts(policy: Policy) -> Policy:
    """A user's subclass may act otherwise than the table or the rule that it inherits."""
    if _is_users(policy.act) or _is_users(policy.start):
        return _Subclassed(policy)
    if _is_users(policy.__call__) and not _is_users(policy.to_table):
        member = Undeclared(policy, policy.name, View(WholeLine(policy.layout), None, None))
        return AskedPolicy(policy.layout, [member], policy.name)
    return policy


def _is_users(method: Any) -> bool:
    return str(getattr(method, "__module__", "")).partition(".")[0] not in PACKAGES


class _Subclassed(Policy):
    """It uses only the methods that the user's subclass defines."""

    def __init__(self, policy: Policy) -> None:
        super().__init__(policy.layout, policy.name)
        self.side_by_side = policy.side_by_side
        self.has_memory = policy.has_memory
        self._policy = policy

    def act(self, coordinates: Rows, rng: np.random.Generator) -> Ints:
        return self._policy.act(coordinates, rng)

    def start(self, runs: int, rng: np.random.Generator) -> Player:
        play = self._policy.start(runs, rng)
        reader = Reader(WholeLine(self.layout), "action", self.name)

        def checked(copies: Any) -> Ints:
            count = copies.coordinates.shape[1]
            return reader.read(np.broadcast_to(play(copies), count), count)

        return checked

    def to_table(self) -> PolicyTable:
        return self._policy.to_table() if _is_users(self._policy.to_table) else super().to_table()
