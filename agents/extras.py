"""The check for the optional deep-learning packages."""

from importlib.util import find_spec

from buffer_env import InputError


def require_rl(what: str) -> None:
    """Refuse, with the install command, unless the extra `rl` is installed."""
    if not all(find_spec(name) for name in ("torch", "stable_baselines3", "sb3_contrib")):
        raise InputError(
            f"{what} needs the extra 'rl' (PyTorch, stable-baselines3 and sb3-contrib). "
            'In a clone of buffer-line, run: pip install ".[rl]"'
        )
