"""Draw the model's picture of one period. Usage: python docs/pictures/period.py"""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, Rectangle

BLUE, GREY, INK = "#0072b2", "#c9ced4", "#1c1e21"
FILLS = {"1": "#d3eee2", "2": "#f6f0c4", "3": "#fad7a8", "PM": "#cfe4f5"}
CAPACITY = 4

# A title, the two machines' conditions, the level, the two flows, and what happens.
STEPS = [
    ("Start", ("3", "1"), 3, None, "The state: two conditions and a level."),
    ("Decide", ("PM", "1"), 3, None, "The worn machine starts PM, and stops."),
    ("Produce", ("PM", "1"), 3, (0, 2), "The other machine runs on from stock."),
    ("Earn", ("PM", "1"), 3, (0, 2), "2 items sold, less running, PM and stock."),
    ("Move", ("1", "2"), 1, None, "By chance the PM ends, and the other wears."),
]


def draw_machine(ax, x, y, condition):
    box = FancyBboxPatch((x - 0.25, y - 0.2), 0.5, 0.4, "round,pad=0.06", fc=FILLS[condition])
    ax.add_patch(box)
    ax.text(x, y, condition, ha="center", va="center", weight="bold")


def draw_flow(ax, x, y, items):
    arrow = {"arrowstyle": "->", "color": BLUE if items else GREY, "linewidth": 1.6}
    ax.annotate("", (x + 0.45, y), (x, y), arrowprops=arrow)
    if items is not None:
        ax.text(x + 0.2, y + 0.1, str(items), ha="center", color=BLUE, weight="bold")


figure = Figure((7.6, 3.7))
ax = figure.add_axes((0, 0, 1, 1), xlim=(0, 9.6), ylim=(-4.2, 0.5))
ax.set_axis_off()
for row, (title, conditions, level, flows, words) in enumerate(STEPS):
    y = -0.92 * row
    ax.text(0.1, y, title, va="center", weight="bold", size=12, color=INK)
    draw_machine(ax, 1.7, y, conditions[0])
    draw_machine(ax, 4.45, y, conditions[1])
    for place in range(CAPACITY):
        fill = BLUE if place < level else "white"
        ax.add_patch(Rectangle((2.6 + 0.24 * place, y - 0.15), 0.22, 0.3, fc=fill, ec=GREY))
    for x, items in zip((2.08, 3.62), flows or (None, None), strict=True):
        draw_flow(ax, x, y, items)
    ax.text(5.1, y, words, va="center", size=10.5, color=INK)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=150)
