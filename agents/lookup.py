"""A policy from its name or its file, as the command line spells it."""

import os
import re
from collections.abc import Callable

from agents import heuristics, tuned_rules
from agents.extras import require_rl
from buffer_env import InputError, Line, MachineRule, PolicyTable, load_line, load_policy
from buffer_env.errors import suggest
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_env.policies import OfObservation, Policy
from buffer_env.policies.files import is_sb3_model
from exact_solver import solve

NAMED_POLICIES: dict[str, Callable[[Line], PolicyTable | MachineRule]] = {
    "optimal": lambda line: solve(line).policy,
    "buffer-aware": tuned_rules.buffer_aware,
    "best-threshold": tuned_rules.best_threshold,
    "run-to-failure": heuristics.run_to_failure,
    "random": heuristics.random,
}


def get_policy(
    line: LineLike,
    source: PathLike,
    *,
    trust_pickle: bool = False,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
) -> Policy:
    """A named policy for this line, or a policy file that fits it.

    The names are optimal, buffer-aware, best-threshold, run-to-failure, random and threshold:U,D.
    A Stable-Baselines3 zip can run code when it is loaded, so it needs `trust_pickle`.
    `observe` and `mask` are for such a model, as in `score`.
    """
    line = load_line(line)
    named = isinstance(source, str) and source in NAMED_POLICIES
    if trust_pickle and not named and is_sb3_model(source):
        require_rl("A Stable-Baselines3 model")
        from agents.sb3.models import load_model_policy

        return load_model_policy(line, source, observe, mask)
    policy = _named_or_saved(line, source)
    if observe is not None or mask is not None:
        raise InputError(f"'{source}' is no model. Leave out observe= and mask=.")
    return policy


def _named_or_saved(line: Line, source: PathLike) -> Policy:
    if isinstance(source, str) and source in NAMED_POLICIES:
        return NAMED_POLICIES[source](line)
    if isinstance(source, str) and re.match("threshold(:|$)", source):
        given = re.fullmatch(r"threshold:\s*(\d{1,9}|D)\s*,\s*(\d{1,9}|D)\s*", source)
        if not given:
            raise InputError(
                f"'{source}' needs two conditions, as in threshold:3,3. PM starts from the first "
                "upstream and from the second downstream; D means never."
            )
        up, down = (
            side.conditions if label == "D" else int(label)
            for label, side in zip(given.groups(), line.subsystems, strict=True)
        )
        return heuristics.threshold(line, up, down)
    if not os.path.exists(source):  # noqa: PTH110 (Path.exists raises on a name that is too long.)
        hint = suggest(str(source), [*NAMED_POLICIES, "threshold:U,D"])
        raise InputError(f"'{source}' is neither a file nor a named policy. {hint}")
    return load_policy(source, line)
