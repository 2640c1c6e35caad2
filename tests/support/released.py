"""What a release promises, read off the installed product.

Run with a release's packages on the path, this wrote `tests/released/RELEASE`. The tests read the
same things off today's code and compare. Usage: python released.py RELEASE FOLDER
"""

import contextlib
import hashlib
import importlib
import inspect
import io
import json
import os
import shlex
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import typer.main

import agents
import buffer_env
import buffer_lab
import exact_solver
from buffer_lab.cli import app, main

RELEASES = FIRST, SECOND, THIRD = "d41273e", "b9d1607", "56e98b9"
PACKAGES = [
    *("buffer_env", "buffer_env.multi_agent", "buffer_env.policies", "exact_solver"),
    *(
        "agents",
        "agents.rules",
        "agents.sb3",
        "buffer_lab",
        "buffer_lab.plots",
        "buffer_lab.report",
    ),
]
ENTRY_POINTS = {"buffer_env.env": "BufferLineEnv", "buffer_env.vector_env": "BufferLineVectorEnv"}
SMALL = "--set upstream.machines=1 --set downstream.machines=1 --set buffer.capacity=1"

CREWED = f"{SMALL} --set crews=1 --set upstream.can_pause=true"

# In this order, in one folder, they write a file of each format.
FIRST_COMMANDS = [
    f"init small.toml {SMALL}",
    f"init small.json {SMALL}",
    "solve --out paper.npz --json",
    "solve small.toml --out small.npz --json",
    "advise --upstream 3,1 --downstream 2,PM --level 4 --json",
    "evaluate --policy threshold:3,3 --upstream D,1 --downstream 2,2 --level 2 --json",
    "simulate --policy threshold:4,4 --periods 150 --seed 1 --out run.csv --log log.csv --json",
    "structure --level 4 --json",
    "train small.toml --agent differential-q --steps 2000 --curve curve.csv --json",
    "compare small.toml --agents differential-q --seeds 2 --steps 2000 --jobs 1 --store store "
    "--out comparison.json --out comparison.csv --json",
    "sweep small.toml --vary buffer.capacity=1,2 --jobs 1 --store store "
    "--out sweep.json --out sweep.csv --json",
    "sensitivity small.toml --jobs 1 --out sensitivity.json --out sensitivity.csv --json",
    "reproduce --jobs 1 --json",
    "fit log.csv --out fitted.toml --bootstrap 2 --jobs 1 --json",
    "export small.toml --out export.npz",
    "export small.toml --out export.drn",
]
SECOND_COMMANDS = [
    f"init crewed.toml {CREWED}",
    "init plant.toml --base plant",
    "init workshop.json --base workshop",
    "solve crewed.toml --out crewed.npz --json",
    "solve crewed.toml --horizon 20 --out schedule.npz --json",
    "solve plant.toml --discount 0.9 --json",
    "advise plant --state press=3,1 --state weld=2 --level 300 --json",
    "evaluate workshop --policy threshold:3,3,3 --json",
    "evaluate crewed.toml --policy run-to-failure --discount 0.9 --json",
    "evaluate factory --policy run-to-failure --periods 100 --json",
    "simulate workshop --policy threshold:4,4,4 --periods 60 --seed 1 --out workshop-run.csv "
    "--log workshop-log.csv --json",
    "structure crewed.toml --json",
    "train factory --agent deep-afterstate --steps 50 --out network.npz --curve network.csv --json",
    "compare crewed.toml --out crewed-comparison.json --json",
    "sweep crewed.toml --vary crews=1,2 --jobs 1 --out crewed-sweep.csv --json",
]
INSPECTED = f"--base inspected {SMALL}"
THIRD_COMMANDS = [
    f"init inspected.toml {INSPECTED}",
    "init pump.toml --base pump",
    "init pump.json --base pump",
    "simulate inspected --policy threshold:3,3 --periods 60 --seed 1 --out inspected-run.csv "
    "--log inspected-log.csv --json",
    "evaluate pump --policy age:490h --json",
    "advise pump --age pump=400h --json",
    f"size {SMALL} --jobs 1 --out sized.toml --json",
]
COMMANDS = {FIRST: FIRST_COMMANDS, SECOND: SECOND_COMMANDS, THIRD: THIRD_COMMANDS}
# These take long, so the tests check their files and do not run them again.
SLOW_COMMANDS = {
    FIRST: [],
    SECOND: [
        "compare factory --agents deep-afterstate --seeds 2 --steps 50 --periods 100 --jobs 1 "
        "--out simulated-comparison.json --out simulated-comparison.csv --json"
    ],
    THIRD: ["compare pump --jobs 1 --out pump-comparison.json --json"],
}

FIRST_LINES = {
    "paper": {},
    "costly-stock": {"base": "costly-stock"},
    "triple": {"base": "triple"},
    "unequal": {
        "buffer": {"capacity": 5},
        "upstream": {"machines": 3, "nominal_rate": 7, "max_rate": 3},
        "downstream": {
            "machines": 1,
            "operating_cost": [1.5, 2.5],
            "wear_loaded": [[0.7, 0.2, 0.1], [0, 0.6, 0.4], [0, 0, 1]],
            "wear_idle": [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]],
        },
    },
}
SECOND_LINES = {
    name: {"base": name} for name in ("one-crew", "pausable", "workshop", "plant", "factory")
}
THIRD_LINES = {name: {"base": name} for name in ("inspected", "pump", "six-stages")} | {
    "sensor": {"base": "one-crew", "upstream": {"inspection": {"cost": 0, "misgrading": "20%"}}},
    "call-out": {"callout_cost": 100, "flow": "through"},
}
LINES = {FIRST: FIRST_LINES, SECOND: SECOND_LINES, THIRD: THIRD_LINES}


def arguments(function):
    """[name, kind, default] of each parameter."""
    return [
        [own.name, own.kind.name, None if own.default is own.empty else repr(own.default)]
        for own in inspect.signature(function).parameters.values()
    ]


def public_names():
    """Each public function, class and method, with its arguments."""
    exported = {name: importlib.import_module(name).__all__ for name in PACKAGES}
    exported |= {module: [name] for module, name in ENTRY_POINTS.items()}
    found = {}
    for module, names in exported.items():
        for name in names:
            thing = getattr(importlib.import_module(module), name)
            if not (inspect.isfunction(thing) or inspect.isclass(thing)):
                continue
            with contextlib.suppress(ValueError):  # A bare exception has no signature.
                found[f"{module}:{name}"] = []
                found[f"{module}:{name}"] = arguments(thing)
            for member, method in inspect.getmembers(thing, inspect.isfunction):
                ours = method.__module__.partition(".")[0] in PACKAGES
                if ours and not member.startswith("_"):
                    found[f"{module}:{name}.{member}"] = arguments(method)
    return found


def results():
    """One of each object that the public functions return."""
    line = buffer_env.load_line("paper", {"buffer.capacity": 2})
    solution, runner = exact_solver.solve(line), buffer_lab.Runner(jobs=1)
    evaluation = exact_solver.evaluate(line, solution.policy)
    simulation = buffer_env.simulate(line, solution.policy, 200, 0)
    simulation.trajectory.to_log("results.csv")
    fitted, structure = buffer_lab.fit("results.csv"), buffer_lab.PolicyStructure(line)
    Path("results.csv").unlink()
    comparison = buffer_lab.compare(line, "differential-q", seeds=1, steps=100, runner=runner)
    return {
        "line": line,
        "buffer": line.buffer,
        "subsystem": line.upstream,
        "maintenance": line.upstream.preventive,
        "layout": buffer_env.Layout(line),
        "solution": solution,
        "table": solution.policy,
        "rule": agents.get_policy(line, "threshold:3,3"),
        "evaluation": evaluation,
        "figures": evaluation.figures,
        "machine time": evaluation.figures.upstream,
        "simulation": simulation,
        "trajectory": simulation.trajectory,
        "score": agents.score(line, "random"),
        "training": agents.train(line, "differential-q", 100),
        "sweep": buffer_lab.sweep(line, {"buffer.capacity": [1]}, runner=runner),
        "sensitivity": buffer_lab.sensitivity(line, runner=runner),
        "structure": structure,
        "thresholds": structure.thresholds[0],
        "conclusion": structure.conclusions[0],
        "action table": structure.table("upstream", 0),
        "fit": fitted,
        "estimate": fitted.estimates[0],
        "stage": line.stages[0],
        "features": buffer_env.Features(line),
        "value solution": exact_solver.solve(line, discount=0.9),
        "schedule": exact_solver.solve(line, horizon=3).policy,
        "valuation": exact_solver.evaluate(line, solution.policy, discount=0.9),
        "value score": agents.score(line, "random", discount=0.9),
        "simulated score": agents.simulated_score(line, "random", periods=100, copies=20),
        "comparison": comparison,
        "standing": comparison.rows[0],
        "run": comparison.runs[0],
        "parallel env": buffer_env.multi_agent.parallel_env(line),
        "env": gym.make("BufferLine-v0", line=line).unwrapped,
    }


def flags():
    """Each command's arguments in order, and its options."""
    return {
        name: [own.opts[0] if own.param_type_name == "option" else "ARG" for own in command.params]
        for name, command in typer.main.get_command(app).commands.items()
    }


def printed(command):
    """The JSON that a command prints, if any."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            main(shlex.split(command))
        except SystemExit as exited:
            if exited.code:
                raise
    return json.loads(out.getvalue() or "null")


def keys(data, path=""):
    """The dotted paths of all keys in JSON data."""
    if isinstance(data, list):
        return {key for entry in data for key in keys(entry, path)}
    if isinstance(data, dict):
        return {path}.union(*(keys(value, f"{path}.{key}") for key, value in data.items()))
    return {path}


def seeded_runs(release, changes):
    """For each way to sample a line: a digest of all that is whole, and sums of the rewards."""
    line = buffer_env.load_line({"base": "paper"} | changes)
    layout, rng = buffer_env.Layout(line), np.random.default_rng(0)
    actions = rng.integers(layout.actions, size=(300, 4)) * (rng.random((300, 4)) < 0.3)
    runs = {"env": _stepped(gym.make("BufferLine-v0", line=line), actions[:, 0])}
    envs = gym.make_vec("BufferLine-v0", 4, line=line, max_episode_steps=70)
    runs["vector env"] = _stepped(envs, actions)
    if release != FIRST:
        runs |= _in_other_forms(line, actions[:, 0])
    policies = {FIRST: _first_policies, SECOND: _second_policies, THIRD: _third_policies}[release]
    for name, policy in policies(layout, rng).items():
        run = buffer_env.simulate(line, policy, 500, seed=3).trajectory
        whole = run.observations, run.actions, run.items_in, run.items_out
        runs[name] = _summary([*whole, *run.machine_histories(0)], run.rewards)
    return runs


def _first_policies(layout, rng):
    line = layout.line
    return {
        "table": _some_table(layout, rng),
        "probabilities": buffer_env.tabulate(line, buffer_env.MachineRule(line, 0.1, 0.2)),
        "rule": buffer_env.MachineRule(line, [0, 0.1, 0.5, 1], 0.1),
        "random": agents.get_policy(line, "random"),
        "function": lambda observation: int(observation[0] == 2) * 2,
    }


def _second_policies(layout, rng):
    line, stages = layout.line, [stage.name for stage in layout.line.stages]
    pauses = {stage.name: 0.1 for stage in line.stages if stage.can_pause}
    policies = {
        "rule": buffer_env.MachineRule(
            line, pauses=pauses, queue=stages[::-1], **dict.fromkeys(stages, 0.1)
        ),
        "threshold": agents.get_policy(line, "threshold:" + ",".join("3" * len(stages))),
        "random": agents.get_policy(line, "random"),
        "function": lambda observation: int(observation[0] >= 2),
        "team": dict.fromkeys(stages, lambda seen: int(seen["observation"][0] >= 2)),
    }
    if line.states < 10**5:
        policies["table"] = _some_table(layout, rng)
        policies["probabilities"] = buffer_env.tabulate(line, policies["rule"])
    return policies


def _third_policies(layout, rng):
    stages = [stage.name for stage in layout.line.stages]
    names = "random", "run-to-failure", "age:" + ",".join("4" * len(stages))
    return {name: agents.get_policy(layout.line, name) for name in names}


def write_third_policies():
    """A file of each kind of policy that format 3 added."""
    inspected = buffer_env.load_line("inspected.toml")
    policies = {
        "timed": agents.get_policy("pump", "age:490h"),
        "rule": agents.get_policy("factory", "threshold:4,4,4,4,4,4"),
        "beliefs": exact_solver.solve(inspected).policy,
        "planned": agents.plan("one-crew", method="plan", effort=0.2, tighten=False).policy,
    }
    for name, policy in policies.items():
        buffer_env.save_policy(policy, f"{name}.npz")
    return {name: run_of_file(f"{name}.npz") for name in policies}


def run_of_file(path):
    """A seeded run of a saved policy, on the line that its file holds."""
    policy = buffer_env.load_policy(path)
    run = buffer_env.simulate(policy.line, policy, 2000, seed=3).trajectory
    return _summary([run.observations, run.actions], run.rewards)


def _some_table(layout, rng):
    return rng.integers(layout.actions, size=layout.states) * (rng.random(layout.states) < 0.3)


def _stepped(env, actions):
    env.reset(seed=5)
    steps = [env.step(action) for action in actions]
    whole = [[step[0], step[3], step[4]["action_mask"]] for step in steps]
    ran = [step[4] for step in steps if np.any(step[1])]
    whole += [[info[key] for key in ("action", "items_in", "items_out")] for info in ran]
    return _summary([part for row in whole for part in row], [step[1] for step in steps])


def _in_other_forms(line, actions):
    env = gym.make("BufferLine-v0", line=line, actions="per-machine", observations="features")
    thousandths = gym.wrappers.TransformObservation(env, lambda seen: seen * 1000 + 0.01, None)
    bits = actions[:, None] >> np.arange(env.action_space.n) & 1
    team = buffer_env.multi_agent.parallel_env(line)
    team.reset(seed=5)
    steps = [team.step(dict.fromkeys(team.agents, int(action % 2))) for action in actions]
    seen = [part for step in steps for agent in step[0].values() for part in agent.values()]
    rewards = [max(step[1].values()) for step in steps]
    return {"bits and features": _stepped(thousandths, bits), "agents": _summary(seen, rewards)}


def _summary(whole, rewards):
    numbers = np.concatenate([np.ravel(part) for part in whole]).astype("<i8")
    sums = [float(part.sum()) for part in np.array_split(np.ravel(rewards), 10)]
    return {"states": hashlib.sha256(numbers.tobytes()).hexdigest()[:24], "rewards": sums}


if __name__ == "__main__":
    release, folder = sys.argv[1:]
    os.chdir(folder)
    pydantics = set(dir(importlib.import_module("pydantic").BaseModel))
    promises = {
        "names": public_names(),
        "attributes": {
            name: [own for own in dir(result) if own[0] != "_" and own not in pydantics]
            for name, result in results().items()
        },
        "flags": flags(),
        "keys": {command: sorted(keys(printed(command))) for command in COMMANDS[release]},
        "runs": {name: seeded_runs(release, changes) for name, changes in LINES[release].items()},
    }
    for command in SLOW_COMMANDS[release]:
        printed(command)
    if release == THIRD:
        promises["policies"] = write_third_policies()
    sections = (
        f'"{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in section.items())
        + "\n}"
        for title, section in promises.items()
    )
    Path("promises.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
