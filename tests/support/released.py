"""What a release promises, read off the installed product.

Run under commit d41273e, this wrote `tests/released/files`. The tests read the same things off
today's code and compare. Usage: python released.py FOLDER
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

PACKAGES = "buffer_env exact_solver agents agents.sb3 buffer_lab buffer_lab.plots buffer_lab.report"
ENTRY_POINTS = {"buffer_env.env": "BufferLineEnv", "buffer_env.vector_env": "BufferLineVectorEnv"}
SMALL = "--set upstream.machines=1 --set downstream.machines=1 --set buffer.capacity=1"

# In this order, in one folder, they write a file of each format.
COMMANDS = [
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

LINES = {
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


def arguments(function):
    """[name, kind, default] of each parameter."""
    return [
        [own.name, own.kind.name, None if own.default is own.empty else repr(own.default)]
        for own in inspect.signature(function).parameters.values()
    ]


def public_names():
    """Each public function, class and method, with its arguments."""
    exported = {name: importlib.import_module(name).__all__ for name in PACKAGES.split()}
    exported |= {module: [name] for module, name in ENTRY_POINTS.items()}
    found = {}
    for module, names in exported.items():
        for name in names:
            thing = getattr(importlib.import_module(module), name)
            with contextlib.suppress(ValueError):  # A bare exception has no signature.
                found[f"{module}:{name}"] = []
                found[f"{module}:{name}"] = arguments(thing)
            for member, method in inspect.getmembers(thing, inspect.isfunction):
                ours = method.__module__.partition(".")[0] in PACKAGES.split()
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


def seeded_runs(changes):
    """For each way to sample a line: a digest of all that is whole, and sums of the rewards."""
    line = buffer_env.load_line({"base": "paper"} | changes)
    layout, rng = buffer_env.Layout(line), np.random.default_rng(0)
    actions = rng.integers(layout.actions, size=(300, 4)) * (rng.random((300, 4)) < 0.3)
    runs = {}

    def stepping(env, own_actions):
        env.reset(seed=5)
        steps = [env.step(action) for action in own_actions]
        whole = [[step[0], step[3], step[4]["action_mask"]] for step in steps]
        ran = [step[4] for step in steps if np.any(step[1])]
        whole += [[info[key] for key in ("action", "items_in", "items_out")] for info in ran]
        return _summary([part for row in whole for part in row], [step[1] for step in steps])

    runs["env"] = stepping(gym.make("BufferLine-v0", line=line), actions[:, 0])
    envs = gym.make_vec("BufferLine-v0", 4, line=line, max_episode_steps=70)
    runs["vector env"] = stepping(envs, actions)
    for name, policy in {
        "table": rng.integers(layout.actions, size=layout.states)
        * (rng.random(layout.states) < 0.3),
        "probabilities": buffer_env.tabulate(line, buffer_env.MachineRule(line, 0.1, 0.2)),
        "rule": buffer_env.MachineRule(line, [0, 0.1, 0.5, 1], 0.1),
        "random": agents.get_policy(line, "random"),
        "function": lambda observation: int(observation[0] == 2) * 2,
    }.items():
        run = buffer_env.simulate(line, policy, 500, seed=3).trajectory
        whole = run.observations, run.actions, run.items_in, run.items_out
        runs[name] = _summary([*whole, *run.machine_histories(0)], run.rewards)
    return runs


def _summary(whole, rewards):
    numbers = np.concatenate([np.ravel(part) for part in whole]).astype("<i8")
    sums = [float(part.sum()) for part in np.array_split(np.ravel(rewards), 10)]
    return {"states": hashlib.sha256(numbers.tobytes()).hexdigest()[:24], "rewards": sums}


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    pydantics = set(dir(importlib.import_module("pydantic").BaseModel))
    promises = {
        "names": public_names(),
        "attributes": {
            name: [own for own in dir(result) if own[0] != "_" and own not in pydantics]
            for name, result in results().items()
        },
        "flags": flags(),
        "keys": {command: sorted(keys(printed(command))) for command in COMMANDS},
        "runs": {name: seeded_runs(changes) for name, changes in LINES.items()},
    }
    sections = (
        f'"{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in section.items())
        + "\n}"
        for title, section in promises.items()
    )
    Path("promises.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
