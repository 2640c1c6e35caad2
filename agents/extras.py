"""The check for the optional deep-learning packages."""

from buffer_env.errors import require_extra


def require_rl(what: str) -> None:
    """Refuse, with the install command, unless the extra `rl` is installed."""
    require_extra(what, "rl", ["torch", "stable_baselines3", "sb3_contrib"])
