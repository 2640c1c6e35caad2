"""A policy from its name or its file, as the command line spells it."""

import os
import re
from collections.abc import Callable

from agents import rules
from agents.extras import require_rl
from agents.planning import plan
from buffer_env import InputError, Line, load_line, load_policy
from buffer_env.errors import suggest
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_env.policies import OfObservation, Policy
from buffer_env.policies.files import is_sb3_model
from exact_solver import solve
from exact_solver.model import is_solvable, why_not_exact

NAMED_POLICIES: dict[str, Callable[[Line], Policy]] = {
    "optimal": lambda line: _optimal(line, None, None),
    "plan": lambda line: plan(line).policy,
    "best-inspection": rules.best_inspection,
    "best-age": rules.best_age,
    "buffer-aware": rules.buffer_aware,
    "best-threshold": rules.best_threshold,
    "run-to-failure": rules.run_to_failure,
    "random": rules.random,
}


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
    run-to-failure and random. threshold:A,B has a condition for each stage, and age:A,B a running
    time. A `discount` or a `horizon` says which optimum "optimal" is.

    A Stable-Baselines3 zip can run code when it is loaded, so it needs `trust_pickle`.
    `observe` and `mask` are for such a model, as in `score`.
    """
    line = load_line(line)
    named = isinstance(source, str) and source in NAMED_POLICIES
    if trust_pickle and not named and is_sb3_model(source):
        require_rl("A Stable-Baselines3 model")
        from agents.sb3.models import load_model_policy

        return load_model_policy(line, source, observe, mask)
    policy: Policy = (
        _optimal(line, discount, horizon) if source == "optimal" else _named_or_saved(line, source)
    )
    if observe is not None or mask is not None:
        raise InputError(f"'{source}' is no model. Leave out observe= and mask=.")
    return policy


def is_a_name(source: str) -> bool:
    """Whether it stands for a policy by itself, rather than for a file."""
    return source in NAMED_POLICIES or re.match("(threshold|age)(:|$)", source) is not None


def _optimal(line: Line, discount: float | None, horizon: int | None) -> Policy:
    if not is_solvable(line) and discount is None and horizon is None:
        raise InputError(
            f"The optimal policy of the line '{line.name}' is out of reach: it has "
            f"{why_not_exact(line)}. The policy 'plan' is the best that can be found."
        )
    policy: Policy = solve(line, discount=discount, horizon=horizon).policy
    return policy


def _named_or_saved(line: Line, source: PathLike) -> Policy:
    if isinstance(source, str) and source in NAMED_POLICIES:
        return NAMED_POLICIES[source](line)
    if isinstance(source, str) and is_a_name(source):
        words = [word.strip() for word in source.partition(":")[2].split(",") if ":" in source]
        if source.startswith("age"):
            return rules.age(line, *words)
        limits = (int(word) if re.fullmatch("[0-9]{1,9}", word) else word for word in words)
        return rules.threshold(line, *limits)
    if not os.path.exists(source):  # noqa: PTH110 (Path.exists raises on a name that is too long.)
        hint = suggest(str(source), [*NAMED_POLICIES, "threshold:A,B,...", "age:A,B,..."])
        raise InputError(f"'{source}' is neither a file nor a named policy. {hint}")
    return load_policy(source, line)
