"""What a study's task gives, as a worker hands it in and the store keeps it: a score or a failure.

One task that fails thus costs none of the others' results.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec

from agents.scoring import Score
from buffer_env import InputError, Line
from buffer_env.simulation.estimate import Estimate
from exact_solver import NotConverged
from exact_solver.answers import Gain

Record = dict[str, Any]
Outcome = Score | InputError | NotConverged

_P = ParamSpec("_P")


def recorded(task: Callable[_P, Record]) -> Callable[_P, Record]:
    """The task, with the record of its error as its result if it fails."""

    @functools.wraps(task)
    def attempt(*arguments: _P.args, **keywords: _P.kwargs) -> Record:
        try:
            return task(*arguments, **keywords)
        except (InputError, NotConverged) as error:
            return {"failure": str(error), "is_refusal": isinstance(error, InputError)}
        except (ValueError, ArithmeticError, RuntimeError) as error:  # As a NaN may cause.
            return {"failure": repr(error), "is_refusal": False}

    return attempt


def record_of(found: Gain) -> Record:
    """Plain data that holds all of the gain."""
    return {"gain": found.gain, "estimate": found.estimate and vars(found.estimate)}


def estimate_of(record: Record) -> Estimate | None:
    """The simulation that a record holds, if any."""
    fields = record["estimate"]
    return Estimate(**fields | {"by_copy": tuple(fields["by_copy"])}) if fields else None


def outcome_of(line: Line, record: Record) -> Outcome:
    """What a record stands for."""
    if "failure" in record:
        return (InputError if record["is_refusal"] else NotConverged)(record["failure"])
    bounds = tuple(record["bounds"]) if "bounds" in record else None
    return Score(line, record["gain"], bounds, estimate=estimate_of(record))


def failures(outcomes: Mapping[str, Outcome]) -> tuple[str, ...]:
    """A sentence for each that failed, by its name. If all did, the first is raised."""
    failed = {name: each for name, each in outcomes.items() if isinstance(each, Exception)}
    if failed and len(failed) == len(outcomes):
        raise next(iter(failed.values()))
    return tuple(f"{name}: {error}" for name, error in failed.items())
