"""The edge at which anything that a user calls a policy becomes a `Policy`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError, check_choice
from buffer_env.interface.features import Features
from buffer_env.line import LineLike
from buffer_env.line.family import Family, base_of, load_line_or_family
from buffer_env.policies.tables import Policy, PolicyTable
from buffer_env.policies.transfer import on_line
from buffer_env.policies.user.functions import Caller, is_module, takes_state
from buffer_env.policies.user.inputs import FEATURES, Declaration, OfObservation
from buffer_env.policies.user.models import Predictor, layout_for
from buffer_env.policies.user.outputs import KINDS
from buffer_env.policies.user.policy import SubPolicy, UserPolicy
from buffer_env.policies.user.roles import Role, TeamMember, check_agents, team_members
from buffer_env.policies.user.training_envs import is_from_library, training_env


class Model(Protocol):
    """An object with Stable-Baselines3's `predict`."""

    def predict(self, observation: Any, /) -> Any:
        """(actions, state) for a batch of observations."""


Function = Callable[..., Any] | Model
PolicyLike = Policy | Function | Mapping[str, Function] | NDArray[Any] | Sequence[Any]


class OfFamily(NamedTuple):
    """A function or a model that was trained on a family, with or without its `context`."""

    family: Family
    context: bool
    given: Any
    declared: Declaration

    def on(self, layout: Layout) -> UserPolicy:
        """As it acts on one line. Its beliefs are the base's."""
        context = self.family.context(layout.line)
        declared = dataclasses.replace(self.declared, context=context if self.context else None)
        if declared.observe == FEATURES:
            layout = layout_for(self.family.base, layout, sees_features=True)
        policy = _user_policy(layout, self.given, declared)
        policy.of_family = self
        return policy


def as_policy(
    line: LineLike | Family,
    f: Function | Mapping[str, Function],
    returns: str = "values",
    batched: bool | Literal["all"] = False,
    memory: bool = False,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
    *,
    team: bool = False,
    context: bool = True,
) -> Policy:
    """Say what a function or a torch module means. The result goes wherever a policy does.

    Args:
        line: a `Family` stands for each of its lines. The policy is then shown what the family's
            environment shows, with or without the `context`.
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
        batched: `f` takes many observations at once, and gives a row for each. With "all", so do
            `observe` and `mask`. If any of them takes one, a simulation follows one run at a time.
        memory: `f` is asked only along runs, in order, so it has no exact score.
            `f(observation, state)` returns `(output, state)`, where the state is None at the start
            of a run. With `batched`, a row stays with its run, and one state serves the batch.
            An `f(observation)` or an `observe` may keep its own, and its `reset()` begins a run.
        observe: what `f` was trained to see: "plain", "features", "one-hot", or a function of the
            observation. Beliefs are those of `line`, also where the policy is tried on another.
        mask: what it may choose from: "legal", "none", or a function of the observation that gives
            a boolean for each of its values or chances.
        team: all the agents share `f`.
    """
    check_choice("kind of output", str(returns), KINDS)
    source = load_line_or_family(line)
    layout = Layout(base_of(source))
    if team and not isinstance(f, Mapping):
        f = dict.fromkeys(team_members(layout), f)
    family = source if isinstance(source, Family) else None
    declared = Declaration(returns, batched, memory, observe, mask)
    return _declared(layout, f, declared, family, context)


def adopt(
    layout: Layout,
    policy: PolicyLike,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
    family: Family | None = None,
    context: bool = True,
) -> Policy:
    """Anything that may be a policy, as a `Policy` that fits the line. See also `as_policy`."""
    if isinstance(policy, np.ndarray | list | tuple) or hasattr(policy, "new_tensor"):
        policy = PolicyTable(layout, policy)  # type: ignore[arg-type]
    if not isinstance(policy, Policy):
        policy = _declared(layout, policy, Declaration(observe=observe, mask=mask), family, context)
    elif observe is not None or mask is not None:
        raise InputError(
            f"The policy '{policy.name}' is already declared. Leave out observe= and mask=, which "
            "are for functions and models, or give them to buffer_env.as_policy."
        )
    if not all(map(is_from_library, (policy.__call__, policy.act, policy.start, policy.to_table))):
        raise InputError(
            f"The policy '{policy.name}' is of a subclass that changes how it acts. Pass it as a "
            'function: buffer_env.as_policy(line, policy, returns="action").'
        )
    if isinstance(policy, UserPolicy):
        policy = policy.on(layout)
    policy.check_fits(layout.line)
    return on_line(layout, policy)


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


def _declared(
    layout: Layout, given: Any, declared: Declaration, family: Family | None, context: bool
) -> UserPolicy:
    """A model's own environment tells its family and its context. A team sees none."""
    env = training_env(given)
    if env.family or env.line:
        family, context = env.family, env.context
    if not family:
        return _user_policy(layout, given, declared)
    return OfFamily(family, context and not isinstance(given, Mapping), given, declared).on(layout)


def _user_policy(layout: Layout, given: Any, declared: Declaration) -> UserPolicy:
    if type(declared.observe) is Features and declared.observe.layout.line == layout.line:
        declared = dataclasses.replace(declared, observe=FEATURES)
    if not isinstance(given, Mapping):
        name = str(getattr(given, "__name__", type(given).__name__))
        return UserPolicy([_sub_policy(layout, None, given, name, declared)], name)
    agents = team_members(layout)
    check_agents(agents, given, "policy")
    keepers = [id(f) for f in given.values() if declared.memory and not takes_state(f)]
    if len(keepers) > 1 and (len(set(keepers)) < len(keepers) or callable(declared.observe)):
        raise InputError(
            "One function or observe= that keeps its own memory would mix up the agents' pasts. "
            "Give a dict with an object for each agent, and no observe= function, or a function "
            "of (observation, state). A recurrent model needs no memory=True."
        )
    subs = [
        _sub_policy(layout, stage, given[agent], f"of the agent '{agent}'", declared)
        for stage, agent in enumerate(agents)
    ]
    return UserPolicy(subs, "team")


def _sub_policy(
    layout: Layout, stage: int | None, code: Any, name: str, declared: Declaration
) -> SubPolicy:
    def cast(layout: Layout, sees_features: bool) -> Role:
        return Role(layout) if stage is None else TeamMember(layout, stage, sees_features)

    if callable(getattr(code, "predict", None)):
        return Predictor(code, layout, cast, name, declared)
    if stage is not None and (isinstance(code, Policy) or not callable(code)):
        raise InputError(f"The policy {name} must be a function of that agent's observation.")
    lacks_forward = is_module(code) and code.forward.__module__ == "torch.nn.modules.module"
    if callable(code) and not lacks_forward:
        return Caller(code, cast(layout, declared.observe == FEATURES), name, declared)
    raise InputError(
        f"{name if is_module(code) else repr(code):.60} is not a policy. Give a table, a function "
        "from observation to action, or a Stable-Baselines3 model. Of anything else, declare the "
        "part that gives its numbers, as in buffer_env.as_policy(line, agent.actor, "
        'returns="values", batched=True). agents.get_policy turns a name or a path into a policy.'
    )
