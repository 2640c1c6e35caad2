import shutil
from pathlib import Path

import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

from agents import score
from buffer_env import InputError, Layout, load_line, simulate
from buffer_lab import LogFormat, PolicyStructure, Runner, compare, fit, plots, sensitivity, sweep
from buffer_lab.plots.style import GREEN, YELLOW
from buffer_lab.report import findings, write_report
from buffer_lab.studies.budgets import Budget
from buffer_lab.studies.monitoring import age_costs
from buffer_lab.studies.observed import ObservedPolicy
from exact_solver import evaluate, solve
from exact_solver.criteria import check_limit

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
    line = load_line("paper", {"name": NAME})
    write_report(line, path, comparison=comparison, runner=HERE, cost="maintenance", limit=104.5)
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
        "gain-within": "195.54",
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
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 8


def test_a_name_stays_text(visit, report):
    page = visit(report)
    assert page.inner_text("h1") == NAME
    assert page.title() == f"Maintenance report: {NAME}"
    assert NAME in page.inner_text("#leaderboard table")


def test_a_large_line_is_summarised(visit, run, monkeypatch):
    monkeypatch.setattr(findings, "_VARIANT_SECONDS", 0.05)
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
    run = simulate(paper, optimum.policy, 300, seed=0).trajectory
    run.to_log("log.csv")
    lives = Path(__file__).parents[2] / "examples" / "pump-lives.csv"
    subjects = {
        "age_costs": age_costs(load_line("pump"), HERE)[0],
        "habit_map": ObservedPolicy(optimum.policy),
        "probability_plot": fit(lives, "pump", LogFormat(lives=True)),
        "gain_by_budget": Budget.of(paper, check_limit(paper, "failed", 0.4)),
        "gain_contours": grid,
        "gain_curves": grid,
        "improvements": sensitivity(runner=HERE),
        "leaderboard": comparison,
        "learning_curves": comparison,
        "line_diagram": paper,
        "money": evaluate(paper, optimum.policy).figures,
        "policy_map": PolicyStructure(paper),
        "survival_curves": fit("log.csv"),
        "trajectory": run,
        "week_plan": PolicyStructure(paper).week,
    }
    drawn = {name: Figure().add_subplot() for name in plots.__all__}
    for name, ax in drawn.items():
        options = {"subsystem": "upstream"} if name in ("habit_map", "week_plan") else {}
        assert getattr(plots, name)(subjects[name], ax, **options) is ax
        ax.figure.draw_without_rendering()
        assert ax.has_data()
    widths = [bar.get_width() for bar in drawn["money"].patches]
    assert widths == pytest.approx([322.07, -107.09, -9.55, -4.5, 200.93], abs=0.005)
    assert list(drawn["gain_curves"].lines[0].get_ydata()) == [r["gain"] for r in grid.rows[::2]]


@pytest.fixture(scope="module")
def shop_report(tmp_path_factory, shop):
    path = tmp_path_factory.mktemp("report") / "shop.html"
    write_report(shop, path, runner=HERE)
    return path


def test_the_report_prices_a_crew_and_sizes_each_buffer(visit, shop_report, shop):
    page, gain = visit(shop_report, 360), solve(shop).gain
    more = solve(load_line(shop, {"crews": 2})).gain - gain
    assert page.inner_text("#one-more-crew") == f"+{more:.2f}"
    cards = zip(shop.buffers, ("#best-capacity", "#best-capacity-2"), strict=True)
    best = {f"{key}.capacity": int(page.inner_text(card)) for key, card in cards}
    for key, size in best.items():
        assert sweep(shop, {key: range(9)}, runner=HERE).rows[size]["best_capacity"]
    assert page.inner_text("#together") == f"{solve(load_line(shop, best)).gain - gain:+.2f}"
    assert shop.stages[1].name in page.inner_text("#shares")
    assert "A free crew goes to" in page.inner_text("#rule")
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.parametrize(("down", "across", "levels"), [(0, 3, [1, 0]), (2, 0, [2, 1])])
def test_the_map_shows_the_optimum_of_a_longer_line(visit, shop_report, shop, down, across, levels):
    page, layout, policy = visit(shop_report), Layout(shop), solve(shop).policy
    page.select_option("#subsystem", index=down)
    page.select_option("#across", index=across)
    page.locator(".state select").nth(1).select_option("2")
    for slider, level in zip(("#level", "#level-2"), levels, strict=True):
        page.fill(slider, str(level))
    head, *rows = page.eval_on_selector_all(
        "#map tr", "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
    )
    assert (len(head), len(rows)) == (6, 3)
    for own, *cells in rows:
        for other, cell in zip(head[1:], cells, strict=True):
            labels = {
                layout.names[g]: label for g, label in ((down, own), (across, other), (1, "2"))
            }
            state = layout.encode_state(level=levels, **labels)
            does = layout.describe_action(policy(state), state).split(" | ")[down].split(": ")[1]
            marks = {"start PM": own, "start repair": "R", "wait": "W", "pause": "S", "run": ""}
            assert cell == marks[does.partition(" ")[2]]


def test_the_report_on_a_plants_line_speaks_its_units(visit, monkeypatch):
    monkeypatch.setattr(findings, "_VARIANT_SECONDS", 0)
    stored = load_line("plant").to_dict() | {"period": "8h", "format_version": 2}
    line = load_line(stored, {"buffer.capacity": 50, "flow": "buffered"})
    write_report(line, "a.html", runner=HERE)
    page = visit("a.html")
    assert "a period of 8h" in page.inner_text(".lead")
    assert "lots of 12.5 items" in page.inner_text("#units")
    assert "still takes the whole period" in page.inner_text("#units")
    assert 'flow = "through"' in page.inner_text(".warning")


def test_the_pictures_show_every_part_of_a_line(shop):
    run = simulate(shop, solve(shop).policy, 200, seed=0).trajectory
    ax = plots.trajectory(run, Figure().add_subplot(), periods=200)
    *strips, last = ax.collections
    assert len(strips) + 1 == 4 + 1  # The machines, and the pauses of one stage.
    for strip, colour, periods in (
        (last, YELLOW, run.machine_histories(3)[1] == 2),
        (strips[1], GREEN, run.layout.pattern(run.actions)),
    ):
        bars = zip(strip.get_paths(), strip.get_facecolors(), strict=True)
        drawn = sum(bar.get_extents().width for bar, own in bars if to_hex(own) == colour)
        assert drawn == periods.sum() > 0
    assert {"buffer 2", "buffer 1"} <= {label.get_text() for label in ax.get_yticklabels()}
    texts = [own.get_text() for own in plots.line_diagram(shop, Figure().add_subplot()).texts]
    for part in "saw-2 (can pause)", "old", "level", "+[red]pack", "holds 2", "holds 1":
        assert any(part in text for text in texts)


def test_a_single_machine_has_a_report(run, files, visit):
    run("report lone.json --set kiln.machines=1 --jobs 1 --out a.html")
    gain = solve(load_line("lone.json", {"kiln.machines": 1})).gain
    assert visit("a.html").inner_text("#gain") == f"{gain:.2f}"


def test_the_map_opens_at_the_most_frequent_level(visit, report, optimum):
    shares = evaluate("paper", optimum.policy).figures.buffer_distribution
    assert visit(report).inner_text("#level-shown") == str(shares.index(max(shares))) != "0"
