"""The options that several commands share, each declared once, and what is made of them."""

import functools
import inspect
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from agents import get_policy
from agents.dispatch import expected_seconds, scoring_seconds
from agents.planning.planner import PlanProgress
from agents.scoring import Start
from buffer_env import InputError, Line, two_stage
from buffer_env.caching import cached_property
from buffer_env.line import NAMED_LINES
from buffer_env.policies import Policy
from buffer_lab.cli.options import When, pairs, read_line, read_start, read_when
from buffer_lab.cli.outputs import Kind, check_outputs
from buffer_lab.cli.scores import size_of
from buffer_lab.cli.terminal import progress, show, show_json, tell
from buffer_lab.notes import given_up
from buffer_lab.plans import kept_plan, stored_plan
from buffer_lab.runner import Runner
from buffer_lab.text import Text, amount, counted, waiting_time
from exact_solver import Plan, solve
from exact_solver.criteria import Limit, check_limit
from exact_solver.methods import METHODS

# Sets of options, for `taking`.
CHANGES = "changes", "rescale_rows"
A_LINE = "line_name", *CHANGES
A_MOMENT = "at", "demand"
A_STATE = "states", "levels", *A_MOMENT, "upstream", "downstream"
A_MODEL = "trust_pickle", "observe", "mask"
A_TOTAL = "discount", "horizon"
ANSWER = *A_LINE, "as_json", "store"
STUDY = *A_LINE, "force", "jobs", "scheduler", "store"
RESULTS = *STUDY, "results", "plot", "as_json"

POLICY_NAMES = (
    "A policy file, or: optimal, plan, buffer-aware, best-threshold, threshold:A,B,..., best-age, "
    "age:A,B,..., best-inspection, best-shift, best-every, every:A,B,..., best-memoryless, "
    "run-to-failure, random, epsilon:0.1."
)
_LINES = f"A TOML or JSON file, or: {', '.join(NAMED_LINES)}."
_SET = "Change a key, as in buffer.capacity=12. Repeatable."
_RESCALE = "Rescale wear rows whose rounded entries sum to within 0.05 of 1."
_STATE = "A stage's or a group's conditions, as in lathes=D,1. Repeatable."
_LEVEL = (
    "Items in each buffer, as in 4,2, or in the one after a stage, as in saw=4. Orders that wait "
    "are a level below 0 in the last."
)
_AT = 'With a calendar: the time, as in "Fri 18:00".'
_DEMAND = "With several demand rates: the one that holds."
_TRUST = "Load a Stable-Baselines3 zip. This can run code from the file."
_OBSERVE = "What such a zip was trained to see: plain, features or one-hot."
_MASK = "Its mask in training: legal or none."
_DISCOUNT = "Count the total reward, discounted by this factor a period."
_LIMIT = "Limit a long-run mean, as in failed=0.4, maintenance=104.5 or maintenance=90000/year."
_EFFORT = "Where a line cannot be solved exactly: work this many times as hard."
_PERIODS = "Where scores are simulated: the periods of a copy, in place of our choice."
_FORCE = "Replace even a line file, a log, a read-only file or your own data."
_STORE = "Where finished results and plans are kept, so that no work is done twice."
_WORTH_SAYING = 3  # Seconds.

Texts = list[str] | None


def option(usage: str, meaning: str, panel: str | None = None, **more: Any) -> Any:
    """Typer's option for a usage such as '--out FILE'. A flag has no second word."""
    name, _, value = usage.partition(" ")
    return Option(name, metavar=value or None, help=meaning, rich_help_panel=panel, **more)


_of_the_line = functools.partial(option, panel="The line")
_of_the_state = functools.partial(option, panel="The state")
_of_the_work = functools.partial(option, panel="Long work")


@dataclass(frozen=True)
class Given:
    """The shared options of one run of a command. Those that it does not take have defaults."""

    line_name: Annotated[str, Argument(metavar="LINE", help=_LINES)] = "paper"
    changes: Annotated[Texts, _of_the_line("--set KEY=VALUE", _SET)] = None
    rescale_rows: Annotated[bool, _of_the_line("--rescale-rows", _RESCALE)] = False
    states: Annotated[Texts, _of_the_state("--state NAME=CONDITIONS", _STATE)] = None
    levels: Annotated[Texts, _of_the_state("--level ITEMS", _LEVEL)] = None
    at: Annotated[str | None, _of_the_state("--at TIME", _AT)] = None
    demand: Annotated[str | None, _of_the_state("--demand RATE", _DEMAND)] = None
    upstream: Annotated[
        str | None, _of_the_state("--upstream CONDITIONS", "Short for --state upstream=...")
    ] = None
    downstream: Annotated[
        str | None, _of_the_state("--downstream CONDITIONS", "Short for --state downstream=...")
    ] = None
    policy_name: Annotated[str | None, option("--policy POLICY", POLICY_NAMES)] = None
    trust_pickle: Annotated[bool, option("--trust-pickle", _TRUST)] = False
    observe: Annotated[str | None, option("--observe FORM", _OBSERVE)] = None
    mask: Annotated[str | None, option("--mask WORD", _MASK)] = None
    discount: Annotated[float | None, option("--discount G", _DISCOUNT)] = None
    horizon: Annotated[int | None, option("--horizon N", "Count the total of N periods.")] = None
    limits: Annotated[Texts, option("--limit COST=MOST", _LIMIT)] = None
    periods: Annotated[int | None, option("--periods N", _PERIODS)] = None
    effort: Annotated[float, option("--effort X", _EFFORT)] = 1
    seed: Annotated[int, option("--seed S", "The same seed gives the same result.")] = 0
    results: Annotated[
        list[Path] | None, option("--out FILE", "Write a .csv or .json file. Repeatable.")
    ] = None
    plot: Annotated[Path | None, option("--plot FILE", "Draw a .png, .svg or .pdf file.")] = None
    force: Annotated[bool, option("--force", _FORCE)] = False
    as_json: Annotated[bool, option("--json", "Print JSON for programs.")] = False
    jobs: Annotated[
        int | None, _of_the_work("--jobs N", "Processes. Default: every core.", min=1)
    ] = None
    scheduler: Annotated[
        str | None, _of_the_work("--scheduler ADDRESS", "Run on this Dask cluster instead.")
    ] = None
    store: Annotated[
        Path | None, _of_the_work("--store FOLDER", _STORE, envvar="BUFFER_LINE_STORE")
    ] = Path(".buffer-line")

    @cached_property
    def line(self) -> Line:
        """The line. When it is first read, its notes are shown."""
        return read_line(self.line_name, self.changes, self.rescale_rows)

    @cached_property
    def limit(self) -> Limit | None:
        """What --limit says."""
        named = pairs("--limit", self.limits)
        if len(named) > 1:
            raise InputError("Only one cost can be limited. Give --limit once.")
        cost, most = next(iter(named.items()), (None, None))
        return check_limit(self.line, cost, most, self.discount, self.horizon)

    def best(self, method: str = METHODS[0]) -> Any:
        """`exact_solver.solve` within the limit or for the total, with its bounds on show."""
        step, subject = ("price", "gain") if self.limit else ("iteration", "value")
        if self.limit:
            self.announce("Solving", 10)
        with progress("Solving") as status:

            def report(number: int, lower: float, upper: float) -> None:
                status(f"{step} {number}, {lower:.6f} <= {subject} <= {upper:.6f}", None)

            asked: dict[str, Any] = {"discount": self.discount, "horizon": self.horizon}
            return solve(self.line, method=method, progress=report, limit=self.limit, **asked)

    def check(self, outputs: Mapping[Kind, Path | list[Path] | None], *inputs: Any) -> Line:
        """The line, once it is sure that no output harms it, another input or the store."""
        read = self.line, self.policy_name, *inputs
        check_outputs(outputs, *read, force=self.force, store=self.store)
        return self.line

    def conditions(self) -> dict[str, str]:
        """What --state and its short forms say, by the name of a stage or a group."""
        short = two_stage.by_name(self.upstream, self.downstream, {})
        return pairs("--state", [*(self.states or ()), *map("=".join, short.items())])

    def when(self) -> When:
        """What --at and --demand say."""
        return read_when(self.line, self.at, self.demand)

    def start(self) -> Start:
        """Where a run starts, or None if no option says."""
        start = read_start(self.line, self.conditions(), self.levels, self.when())
        return None if start is None else tuple(start.tolist())

    def announce(self, work: str, plans: float, scores: float = 0, method: str = "auto") -> None:
        """Say the line's size and the time, if these many plans and scores take long."""
        line = self.line
        seconds = plans * expected_seconds(line, method, self.effort)
        if (seconds := seconds + scores * scoring_seconds(line)) > _WORTH_SAYING:
            machines = counted(sum(stage.machines for stage in line.stages), "machine")
            time = waiting_time(seconds)
            tell(f"{line.name} has {machines} and {size_of(line)}. {work} takes roughly {time}.")

    def plan(self, method: str = "auto", seed: int = 0) -> Plan:
        """`agents.plan`, from the store or with the gain and the bound on show."""
        asked = {"method": method, "effort": self.effort, "seed": seed}
        found = stored_plan(self.line, self.store, **asked) or self._planned(asked)
        for warning in given_up(found):
            tell(f"Warning: {warning}")
        return found

    def _planned(self, asked: dict[str, Any]) -> Plan:
        self.announce("Planning", 1, method=asked["method"])
        with progress("Planning") as status:

            def report(state: PlanProgress) -> None:
                scale = state.gain or state.upper
                gain = "" if state.gain is None else f", gain about {amount(state.gain, scale, 3)}"
                status(
                    f"{state.activity}{gain}, bound {amount(state.upper, scale, 3)}", state.share
                )

            return kept_plan(self.line, self.store, report, **asked)

    def policy(self, name: str | None = None, is_declared: bool = True) -> Policy:
        """The policy of this name, or of --policy, or else the best.

        `is_declared` says whether --observe and --mask are meant for it.
        """
        name = name or self.policy_name or "plan"
        asked = {key: getattr(self, key) for key in A_TOTAL + ("observe", "mask") * is_declared}
        if self.limit and name in ("plan", "optimal"):
            within: Policy = self.best().policy
            return within
        if name == "plan" and set(asked.values()) == {None}:
            return self.plan().policy
        with progress("Preparing the policy"):
            policy = get_policy(self.line, name, trust_pickle=self.trust_pickle, **asked)
        if policy.line != self.line:
            tell(f"Note: the policy was made for other numbers (the line '{policy.line.name}').")
        return policy

    @contextmanager
    def running(self, activity: str) -> Iterator[Runner]:
        """A runner that shows its progress, and says after Ctrl-C how to go on."""
        batch = 1  # Tasks come in batches. Each has a number, so that no count seems to fall.

        def report(done: int, total: int) -> None:
            nonlocal batch
            status(f"batch {batch}, " * (batch > 1) + f"{done:,} of {total:,}", done / total)
            batch += done == total

        if self.scheduler:
            logging.disable(logging.ERROR)  # Dask logs pages of tracebacks for what we say in one.
        try:
            with progress(activity) as status:
                yield Runner(self.jobs, self.scheduler, self.store, report)
        except KeyboardInterrupt:
            if self.store:
                tell(f"Finished results are kept in {self.store}. The same command resumes.")
            raise
        finally:
            if self.scheduler:
                logging.disable(logging.NOTSET)

    def answer(self, data: Mapping[str, Any], text: Text) -> None:
        """Print the result, for programs or for people."""
        if self.as_json:
            show_json(data)
        else:
            show(text)

    def draw(self, *subject: Any) -> None:
        """Write the standard figure to any --plot. Only then is Matplotlib loaded."""
        if self.plot:
            from buffer_lab.plots.figures import draw, save_figure

            save_figure(draw(*subject), self.plot)
            tell(f"Wrote {self.plot}.")


def taking(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these options of `Given` after its own. It gets them as its first argument."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**options: Any) -> None:
            shared = {name: options.pop(name) for name in names}
            shared.setdefault("store", None)
            command(Given(**shared), **options)

        _, *own = inspect.signature(command).parameters.values()
        fields = inspect.signature(Given).parameters.values()
        every = [*own, *(each for each in fields if each.name in names)]
        signature = inspect.Signature([each.replace(kind=each.KEYWORD_ONLY) for each in every])
        run.__annotations__ = {each.name: each.annotation for each in every}
        run.__signature__ = signature  # type: ignore[attr-defined]
        return run

    return decorate
