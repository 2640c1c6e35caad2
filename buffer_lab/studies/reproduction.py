"""The paper's results computed again, and compared with the published ones."""

import csv
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from buffer_env import Line, load_line
from buffer_env.files import PathLike, make_folder
from buffer_env.line import LineLike
from buffer_env.two_stage import SIDES
from buffer_lab.results import save_rows
from buffer_lab.runner import Runner
from buffer_lab.studies.decisions import ActionTable
from buffer_lab.studies.structure import PolicyStructure
from buffer_lab.studies.sweeps import Sweep, grouped, sweep
from buffer_lab.text import Text, facts
from exact_solver import solve

PUBLISHED_GAIN = 200.929
TOLERANCE = 0.001  # The paper prints three decimals.

_MOST_MISMATCHES = 10
_CAPACITY = "buffer.capacity"
PUBLISHED = Path(__file__).parent / "published"
_TABLE_7_KEYS = "revenue_per_item", "buffer.holding_cost", _CAPACITY

# Section 4.4. The paper's text gives no ranges for its figures, so these are our choice.
_JOBS = {"preventive": {"success": 0.7, "cost": 50}, "corrective": {"success": 0.175, "cost": 100}}
_FIGURES = {2: ("cost", "30:70:5", 2), 3: ("success", "0.5:0.9:0.05", 0.25)}
SAVED_FILES = (
    *(f"table{number}.csv" for number in range(3, 8)),
    *(f"figure{number}.{kind}" for number in _FIGURES for kind in ("csv", "png")),
)
RANGES_NOTE = (
    "The paper's text gives no ranges for Figures 2 and 3. These are ours: PM cost 30 to 70 and PM "
    "success 0.5 to 0.9, centred on the base of section 4.4."
)


@dataclass(frozen=True)
class Reproduction:
    """g*, the gains of Table 7 and the cells of Tables 3 to 6, against the paper's."""

    line: Line = field(repr=False)
    gain: float
    gains_matched: int
    gains_total: int
    largest_difference: float
    cells_matched: int
    cells_total: int
    mismatches: tuple[str, ...] = field(repr=False)
    tables: dict[int, ActionTable] = field(repr=False)
    table_7: Sweep = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """The comparison as plain data, without the tables."""
        left_out = ("line", "tables", "table_7")
        figures = {key: value for key, value in vars(self).items() if key not in left_out}
        return {"published_gain": PUBLISHED_GAIN} | figures

    def describe(self) -> Text:
        """The same for people, with the first mismatches."""
        gains = f"{self.gains_matched} of {self.gains_total} gains match within {TOLERANCE}"
        rows = [
            ("g*", f"{self.gain:.6f} (published: {PUBLISHED_GAIN})"),
            ("Table 7", f"{gains} (largest difference {self.largest_difference:.4f})"),
            ("Tables 3 to 6", f"{self.cells_matched} of {self.cells_total} cells match"),
        ]
        rows += [("Mismatch", mismatch) for mismatch in self.mismatches[:_MOST_MISMATCHES]]
        more = [f"--json lists all {len(self.mismatches)} mismatches."]
        return [facts(rows), *more * (len(self.mismatches) > _MOST_MISMATCHES)]

    def save(self, folder: PathLike, runner: Runner | None = None) -> None:
        """Write Tables 3 to 7 as CSV, and compute and write Figures 2 and 3 as PNG and CSV."""
        from buffer_lab.plots import gain_contours
        from buffer_lab.plots.figures import new_axes, save_figure

        folder = make_folder(folder)
        for number, table in self.tables.items():
            rows = [{table.subsystem: state} | cells for state, cells in table.cells.items()]
            save_rows(rows, folder / f"table{number}.csv")
        settings = self.table_7.varied[:-1]
        rows = [
            {key: group[0][key] for key in settings}
            | {f"capacity {row[_CAPACITY]}": row["gain"] for row in group}
            for group in grouped(self.table_7.rows, settings).values()
        ]
        save_rows(rows, folder / "table7.csv")
        for number, (key, values, factor) in _FIGURES.items():
            surface = sweep(
                load_line(self.line, dict.fromkeys(SIDES, _JOBS)),
                {f"{side}.preventive.{key}": values for side in SIDES},
                {f"{side}.corrective.{key}": f"{factor}*{side}.preventive.{key}" for side in SIDES},
                runner=runner,
            )
            surface.save(folder / f"figure{number}.csv")
            axes = gain_contours(surface, new_axes(6.4, 5.4))
            axes.set_title(
                f"Figure {number}: g*, with corrective {key} {factor} times the preventive\n"
                "(the ranges are ours: the paper's text gives none)"
            )
            save_figure(axes, folder / f"figure{number}.png")


def reproduce(line: LineLike = "paper", *, runner: Runner | None = None) -> Reproduction:
    """Compute the paper's results for a line, and count how many match the published ones."""
    line = load_line(line)
    solution = solve(line)
    solution.policy.check_fits(load_line("paper"))
    mismatches = []
    if abs(solution.gain - PUBLISHED_GAIN) > TOLERANCE:
        mismatches.append(f"g*: computed {solution.gain:.6f}, published {PUBLISHED_GAIN}")

    cells = _published("tables3-6.csv")
    places = {int(number): (side, int(level)) for number, side, level, *_ in cells}
    structure = PolicyStructure(line, solution.policy)
    tables = {n: structure.table(side, k) for n, (side, k) in places.items()}
    wrong_cells = [
        f"Table {number}, row {row}, column {other}: computed {ours}, published {action}"
        for number, _, _, row, other, action in cells
        if (ours := tables[int(number)].cells.get(row, {}).get(other, "-")) != action
    ]

    published = {tuple(map(int, point)): float(gain) for *point, gain in _published("table7.csv")}
    vary = dict(zip(_TABLE_7_KEYS, zip(*published, strict=True), strict=True))
    table_7 = sweep(line, vary, runner=runner)
    computed = {tuple(map(row.get, vary)): row["gain"] for row in table_7.rows}
    differences = {point: abs(computed[point] - gain) for point, gain in published.items()}
    wrong_gains = [
        "Table 7, revenue {}, holding cost {}, capacity {}: ".format(*point)
        + f"computed {computed[point]:.3f}, published {published[point]}"
        for point, difference in differences.items()
        if difference > TOLERANCE
    ]
    return Reproduction(
        line=line,
        gain=solution.gain,
        gains_matched=len(published) - len(wrong_gains),
        gains_total=len(published),
        largest_difference=max(differences.values()),
        cells_matched=len(cells) - len(wrong_cells),
        cells_total=len(cells),
        mismatches=(*mismatches, *wrong_cells, *wrong_gains),
        tables=tables,
        table_7=table_7,
    )


def _published(name: str) -> list[list[str]]:
    return list(csv.reader((PUBLISHED / name).read_text("utf-8").splitlines()[1:]))
