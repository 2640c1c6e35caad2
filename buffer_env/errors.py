"""The error that bad input raises, and the checks that many callers share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from importlib.util import find_spec
from numbers import Integral

from buffer_env.sources import PACKAGES


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


def warn(message: str) -> None:
    """Warn, pointing at the line of the user's program that led here."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in PACKAGES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    choices = list(known)
    nearest = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(choices)}."


def check_choice(what: str, choice: str | None, known: Iterable[str]) -> None:
    """Refuse a word that is not among the known ones. None is no choice, and passes."""
    if choice is not None and choice not in (known := list(known)):
        raise InputError(f"There is no {what} '{choice}'. {suggest(str(choice), known)}")


def check_version(found: object, known: int, origin: str = "") -> None:
    """Refuse a file whose format is not among those that this release reads, 1 to `known`."""
    if not any(found in (version, str(version)) for version in range(1, known + 1)):
        raise InputError(
            f"{origin}has format version {found!r:.20}, and this release reads up to {known}. "
            "Upgrade buffer-line."
        )


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """`value` as an int, refused unless it is whole and within the limits."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if least <= number and (most is None or number <= most):
            return number
    span = f"of at least {least:,}" if most is None else f"from {least:,} to {most:,}"
    raise InputError(f"{name} must be a whole number {span}, not {value!r}.")


def require_extra(what: str, extra: str, modules: list[str]) -> None:
    """Refuse, with the install command, unless an extra's modules are installed."""
    if not all(map(find_spec, modules)):
        raise InputError(
            f"{what} needs the extra '{extra}' ({', '.join(modules)}). "
            f'In a clone of buffer-line, run: pip install ".[{extra}]"'
        )


def format_bytes(count: float) -> str:
    """A memory size for a message, such as '3.2 GiB'."""
    if count < 1000 * 2**20:
        return f"{count / 2**20:.3g} MiB"
    return f"{float(f'{count / 2**30:.4g}'):,.12g} GiB"
