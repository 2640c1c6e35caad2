"""Draw the README's picture. Usage: python docs/overview.py COMPARISON.json"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import buffer_env
import exact_solver
from buffer_lab import Comparison, plots

comparison = Comparison.load(sys.argv[1])
line = comparison.line
solution = exact_solver.solve(line)
run = buffer_env.simulate(line, solution.policy, periods=40, seed=0).trajectory

question = f"The line {line.name}: which machine should be maintained next?"
figure = Figure((12.5, 5.8), layout="constrained")
left, right = figure.subfigures(1, 2, wspace=0.04)
top, bottom = left.subfigures(2, height_ratios=(4, 5))
for panel, title, plot, subject in (
    (top, question, plots.line_diagram, line),
    (bottom, f"The optimum earns g* = {solution.gain:.2f} (simulated run)", plots.trajectory, run),
    (right, "Any agent is scored exactly against g*", plots.learning_curves, comparison),
):
    panel.suptitle(title, fontweight="bold")
    plot(subject, panel.add_subplot())
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
