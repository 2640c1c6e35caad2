import shutil
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

from agents import score
from buffer_env import InputError, Layout, load_line, simulate
from buffer_lab import PolicyStructure, Runner, compare, plots, sensitivity, sweep
from buffer_lab.report import findings, write_report
from exact_solver import evaluate

HERE = Runner(jobs=1)
NAME = '</title><img src=x onerror="document.title=1"> $a^$ {{ 7 * 7 }}'
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def comparison(optimum):
    policies = {NAME: optimum.policy}
    return compare("paper", ["model-based"], seeds=2, steps=300, policies=policies, runner=HERE)


@pytest.fixture(scope="module")
def report(tmp_path_factory, comparison):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(load_line("paper", {"name": NAME}), path, comparison=comparison, runner=HERE)
    return path


@pytest.fixture(scope="module")
def browser():
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if not (chromium := next(found, None)):
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def visit(browser):
    """Open a page, and check afterwards that it logged nothing and fetched nothing."""
    page, trouble = browser.new_page(), []
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.on("request", lambda r: r.is_navigation_request() or trouble.append(r.url))

    def visit(path, width=1280):
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(Path(path).resolve().as_uri())
        return page

    yield visit
    page.close()
    assert trouble == []


def test_the_figures_are_the_solvers(visit, report, optimum):
    page = visit(report)
    expected = {
        "gain": f"{optimum.gain:.2f}",
        "over-run-to-failure": f"+{score('paper', 'run-to-failure').gap:.2f}",
        "over-rule": f"+{score('paper', 'buffer-aware').gap:.2f}",
        "throughput": f"{evaluate('paper', optimum.policy).figures.throughput:.3f}",
        "top-improvement": f"{sensitivity(runner=HERE).rows[0]['change']:.2f}",
        "best-capacity": "18",
    }
    assert {key: page.inner_text(f"#{key}") for key in expected} == expected
    assert "model-based" in page.inner_text("#leaderboard")


def test_the_controls_show_the_optimal_policy(visit, report, optimum):
    page, layout, maps = visit(report), Layout(), []
    for side, level in (0, 0), (0, 7), (1, 7), (1, 1):
        page.select_option("#subsystem", index=side)
        page.fill("#level", str(level))
        head, *rows = page.eval_on_selector_all(
            "#map tr", "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
        )
        assert (page.inner_text("#level-shown"), len(head), len(rows)) == (str(level), 22, 18)
        for own, *cells in rows:
            for other, cell in zip(head[1:], cells, strict=True):
                state = layout.encode_state(*(own, other)[:: 1 - 2 * side], level)
                advice = layout.describe_action(optimum.policy(state), state).split(" | ")[side]
                machines = advice.split(": ")[1].split(", ")
                assert cell == ",".join(m[0] for m in machines if m.endswith("start PM"))
        maps.append(str(rows))
    assert len(set(maps)) == 4


@pytest.mark.parametrize("width", [360, 1280])
def test_the_page_fits_and_its_pictures_load(visit, report, width):
    page = visit(report, width)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 7


def test_a_name_stays_text(visit, report):
    page = visit(report)
    assert page.inner_text("h1") == NAME
    assert page.title() == f"Maintenance report: {NAME}"
    assert NAME in page.inner_text("#leaderboard table")


def test_a_large_line_is_summarised(visit, run, monkeypatch):
    monkeypatch.setattr(findings, "_STUDIES", 50_000)
    run("report triple --out a.html")
    notes = visit("a.html").inner_text("#left-out")
    assert "28 most frequent of the 56 downstream states" in notes
    assert "sensitivity ranking" in notes
    assert Path("a.html").stat().st_size < 1_000_000


def test_a_comparison_of_another_line_is_refused(comparison):
    with pytest.raises(InputError, match="another line"):
        write_report("costly-stock", "a.html", comparison=comparison)


def test_each_plot_draws_on_the_axes_that_it_is_given(paper, optimum, comparison):
    grid = sweep(paper, {"buffer.capacity": "2,3", "revenue_per_item": "99,150"}, runner=HERE)
    subjects = {
        "gain_contours": grid,
        "gain_curves": grid,
        "improvements": sensitivity(runner=HERE),
        "leaderboard": comparison,
        "learning_curves": comparison,
        "line_diagram": paper,
        "money": evaluate(paper, optimum.policy).figures,
        "policy_map": PolicyStructure(paper),
        "trajectory": simulate(paper, optimum.policy, 30, seed=0).trajectory,
    }
    drawn = {name: Figure().add_subplot() for name in plots.__all__}
    for name, ax in drawn.items():
        assert getattr(plots, name)(subjects[name], ax) is ax
        ax.figure.draw_without_rendering()
        assert ax.has_data()
    widths = [bar.get_width() for bar in drawn["money"].patches]
    assert widths == pytest.approx([322.07, -107.09, -9.55, -4.5, 200.93], abs=0.005)
    assert list(drawn["gain_curves"].lines[0].get_ydata()) == [r["gain"] for r in grid.rows[::2]]
