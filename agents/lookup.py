"""A policy from its name or its file, as the command line spells it."""

import os
import re
from collections.abc import Callable

import numpy as np

from agents import dispatch, rules
from agents.extras import require_rl
from buffer_env import InputError, Line, load_line, load_policy
from buffer_env.errors import suggest
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_env.policies import OfObservation, Policy, PolicyTable, UniformPolicy
from buffer_env.policies.files import is_sb3_model

NAMED_POLICIES: dict[str, Callable[[Line], Policy]] = {
    "optimal": dispatch.optimal,
    "plan": lambda line: dispatch.plan(line).policy,
    "best-shift": dispatch.best_shift,
    "best-every": rules.best_every,
    "best-inspection": rules.best_inspection,
    "best-age": rules.best_age,
    "best-memoryless": rules.best_memoryless,
    "buffer-aware": dispatch.buffer_aware,
    "best-threshold": dispatch.best_threshold,
    "run-to-failure": rules.run_to_failure,
    "random": rules.random,
}
_FORMS = "threshold:A,B,...", "age:A,B,...", "every:A,B,...", "epsilon:E"


def get_policy(
    line: LineLike,
    source: PathLike,
    *,
    trust_pickle: bool = False,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
    discount: float | None = None,
    horizon: int | None = None,
) -> Policy:
    """A named policy for this line, or a policy file that fits it.

    The names are optimal, plan, buffer-aware, best-threshold, best-age, best-inspection,
    best-shift, best-every, best-memoryless, run-to-failure and random. threshold:A,B has a
    condition for each stage, age:A,B a running time, and every:A,B a time on the calendar. A
    `discount` or a `horizon` says which optimum "optimal" and "plan" are.

    epsilon:0.1 is the long-run optimum, but with that chance any legal action, each as likely.

    A Stable-Baselines3 zip can run code when it is loaded, so it needs `trust_pickle`.
    `observe` and `mask` are for such a model, as in `score`.
    """
    line = load_line(line)
    named = isinstance(source, str) and source in NAMED_POLICIES
    if trust_pickle and not named and is_sb3_model(source):
        require_rl("A Stable-Baselines3 model")
        from agents.sb3.models import load_model_policy

        return load_model_policy(line, source, observe, mask)
    if observe is not None or mask is not None:
        raise InputError(f"'{source}' is no model. Leave out observe= and mask=.")
    if source == "optimal" or (source == "plan" and (discount, horizon) != (None, None)):
        return dispatch.optimal(line, discount, horizon)
    return _named_or_saved(line, source)


def is_a_name(source: str) -> bool:
    """Whether it stands for a policy by itself, rather than for a file."""
    forms = (form.partition(":")[0] for form in _FORMS)
    return source in NAMED_POLICIES or source.partition(":")[0] in forms


def _named_or_saved(line: Line, source: PathLike) -> Policy:
    if isinstance(source, str) and source in NAMED_POLICIES:
        return NAMED_POLICIES[source](line)
    if isinstance(source, str) and is_a_name(source):
        words = [word.strip() for word in source.partition(":")[2].split(",") if ":" in source]
        if source.startswith("epsilon"):
            return _epsilon_optimal(line, source.partition(":")[2].strip())
        if source.startswith("age"):
            return rules.age(line, *words)
        if source.startswith("every"):
            return rules.every(line, *words)
        limits = (int(word) if re.fullmatch("[0-9]{1,9}", word) else word for word in words)
        return rules.threshold(line, *limits)
    if not os.path.exists(source):  # noqa: PTH110 (Path.exists raises on a name that is too long.)
        hint = suggest(str(source), [*NAMED_POLICIES, *_FORMS])
        raise InputError(f"'{source}' is neither a file nor a named policy. {hint}")
    return load_policy(source, line)


def _epsilon_optimal(line: Line, text: str) -> PolicyTable:
    try:
        epsilon = float(text)
    except ValueError:
        epsilon = np.nan
    if not 0 <= epsilon <= 1:
        raise InputError(f"Write a chance from 0 to 1, as in epsilon:0.1, not '{text:.60}'.")
    optimal = dispatch.optimal(line).to_table()
    table = epsilon * UniformPolicy(line, "random").to_table().table
    table[np.arange(len(table)), optimal.table] += 1 - epsilon
    return PolicyTable(optimal.layout, table, f"epsilon:{epsilon:g}")
