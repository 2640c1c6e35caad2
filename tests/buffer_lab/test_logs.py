"""However a log is saved, it gives the clean file's result, or an error that names the remedy."""

from datetime import datetime, timedelta
from pathlib import Path

import openpyxl
import plant
import pytest

from buffer_env import InputError, load_line
from buffer_lab import LogFormat, fit
from buffer_lab.records.spreadsheets.tables import MAX_FILE_BYTES

ROWS = plant.inspections(400)
START = datetime(2025, 11, 20, 6)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return fit(plant.write(ROWS, tmp_path_factory.mktemp("log") / "log.csv")).line


def changed(column, change):
    return [[*row[:column], change(row[column]), *row[column + 1 :]] for row in ROWS]


def workbook(*tables):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for number, rows in enumerate(tables):
        sheet = book.create_sheet(f"Line {number}")
        for row in ["Inspections"], [], plant.HEADER, *rows:
            sheet.append(row)
    book.save("log.xlsx")
    return "log.xlsx"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(("delimiter", "end"), [(",", "\n"), ("\t", "\r\n"), (";", "\r")])
def test_encodings_separators_and_line_ends(clean, encoding, delimiter, end):
    rows = changed(2, "Fräse {}".format)
    name = plant.write(rows, encoding=encoding, delimiter=delimiter, lineterminator=end)
    assert fit(name).line == clean


def test_rows_appended_in_another_encoding_are_refused():
    rows = changed(2, "Fräse {}".format)
    later = Path(plant.write(rows[100:], header=[], encoding="cp1252")).read_bytes()
    with Path(plant.write(rows[:100])).open("ab") as file:
        file.write(later)
    with pytest.raises(InputError, match="mixes UTF-8 with another encoding"):
        fit("log.csv")


def test_an_untidy_european_sheet(clean):
    header = ["Note", " PERIOD ", "Subsystem", "Machine", "Condition ", "Maintenance", "Load", ""]
    rows = [[], header]
    for period, side, machine, condition, work, load in ROWS:
        condition = f"{condition},0" if condition.isdigit() else condition.lower()
        work = work.replace("none", "").title()
        load = str(load).replace(".", ",")
        rows += [
            ["oiled; ok", f"{period},0", side.upper(), machine, condition, work, load],
            [""] * 7,
        ]
    assert fit(plant.write(rows, header=["Inspections, 2026"], delimiter=";")).line == clean


def test_a_workbook_with_real_dates(clean):
    rows = changed(0, lambda period: START + timedelta(hours=8 * period))
    rows = [[*row[:3], int(row[3]) if row[3].isdigit() else row[3], *row[4:]] for row in rows]
    assert fit(workbook(rows), log_format=LogFormat(period_length="8h")).line == clean


def test_two_sheets_need_a_choice(clean):
    with pytest.raises(InputError, match="--sheet"):
        fit(workbook(ROWS[:50], ROWS))
    assert fit("log.xlsx", log_format=LogFormat(sheet="Line 1")).line == clean


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%Y/%m/%d %H:%M",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y%m%d",
        "%d.%m.%Y",
        "%H:%M %d-%m-%Y",
        "%d/%m/%y",
        "%m/%d/%Y %I:%M %p",
        "%d %b %Y",
        "%d-%b-%y",
        "%A, %B %d, %Y",
    ],
)
def test_the_usual_spellings_of_dates(clean, spelling):
    rows = changed(0, lambda period: f"{START + timedelta(period):{spelling}}")
    assert fit(plant.write(rows), log_format=LogFormat(period_length="1d")).line == clean


def test_calendar_months(clean):
    rows = changed(0, lambda period: f"{1990 + period // 12}-{period % 12 + 1:02}-28")
    assert fit(plant.write(rows), log_format=LogFormat(period_length="1month")).line == clean


def test_day_or_month_first_is_asked_not_guessed(run):
    plant.write([[f"0{day}/03/2026", "upstream", "A", day, "", 1] for day in (1, 2, 3)])
    error = run("fit log.csv --period-length 1d", code=2).err
    assert "could be 01 March 2026 or 03 January 2026" in error
    assert "--date-order day-first" in error
    out = run("fit log.csv --period-length 1d --date-order month-first").out
    assert "from 2026-01-03 to 2026-03-03" in out


def test_conflicting_rows_need_a_rule(clean):
    plant.write([*ROWS, [*ROWS[10][:5], 0.77]])
    with pytest.raises(InputError, match="row 12 and row 802 differ.*--on-conflict"):
        fit("log.csv")
    first, last, drop = (
        fit("log.csv", log_format=LogFormat(on_conflict=rule)) for rule in ("first", "last", "drop")
    )
    assert first.line == clean
    left_out = [list(fitted.rows_left_out.values()) for fitted in (first, last, drop)]
    assert left_out == [[[802]], [[12]], [[802], [12]]]


def test_own_columns_grades_and_words(run, clean):
    grades = dict(zip(["1", "2", "3", "4", "D", "PM"], [5, 4, 3, 2, 1, "service"], strict=True))
    work = {"none": "", "preventive": "service", "corrective": "repair"}
    rows = [[p, m, grades[c], work[w], f"{100 * load:g}%"] for p, _, m, c, w, load in ROWS]
    plant.write(rows, header=["Shift", "Asset", "Health", "Job", "load"])
    command = (
        "fit log.csv --out a.toml --subsystem upstream --work service=preventive,repair=corrective "
        "--column period=Shift,machine=Asset,condition=Health,maintenance=Job --grade"
    )
    assert "the condition '" in run(command, "5=1,4=2,1=D,service=PM", code=2).err
    run(command, "5=1,4=2,3=3,2=4,1=D,service=PM")
    assert load_line("a.toml") == clean


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("9,upstream,C,7,none,1", "row 802: the condition '7' is not known.*--grade"),
        ("9,middle,C,1,none,1", "row 802: the subsystem 'middle'.*--side"),
        ("9,upstream,C,1,oil,1", "row 802: the maintenance 'oil'.*--work"),
        ("9,upstream,C,1,none,80", "row 802: the load '80'"),
        ("9,upstream,C,1,none,0,5", "row 802: has 7 cells"),
        ("9.5,upstream,C,1,none,1", "row 802: the period '9.5'"),
        ("2026-01-01,upstream,C,1,none,1", "--period-length"),
        ("1.000,upstream,C,1,none,1", "could be 1 or 1000.*--decimal-mark"),
        ('9,upstream,"C,1,none,1\n10,upstream,C,1,none,1', "line 802: a cell opens a double quote"),
    ],
)
def test_a_bad_row_is_named(row, message):
    with Path(plant.write(ROWS)).open("a") as file:
        file.write(row)
    with pytest.raises(InputError, match=f"log.csv.*{message}"):
        fit("log.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no column"),
        (b"PK\x03\x04 cut", "damaged"),
        (b"\x89PNG\0\1\2\3", "text"),
        (",".join(plant.HEADER).encode(), "no inspections"),
    ],
)
def test_a_file_that_is_no_log(content, message):
    Path("log.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        fit("log.csv")


def test_a_file_past_the_limit_is_refused():
    with Path("log.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        fit("log.csv")


def test_too_many_headings_are_refused():
    plant.write(ROWS, header=[*plant.HEADER, *(f"note {i}" for i in range(200_000))])
    with pytest.raises(InputError, match="200,006 columns, past the limit of 16,384"):
        fit("log.csv")


def test_a_sheet_with_a_far_stray_cell_is_refused():
    book = openpyxl.load_workbook(workbook(ROWS))
    book["Line 0"]["XFD1000000"] = 1
    book.save("log.xlsx")
    with pytest.raises(InputError, match="reaches to cell XFD1000000"):
        fit("log.xlsx")


def sheet(rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save("log.xlsx")
    return "log.xlsx"


@pytest.mark.parametrize("error", ["#REF!", "#N/A", "=A1", "#BEZUG!"])
def test_a_spreadsheets_errors_are_named(error):
    rows = [plant.HEADER, *changed(4, lambda work: work.replace("corrective", error))]
    first = 1 + [row[4] for row in rows].index(error)
    for log in [sheet(rows)] + [plant.write(rows[1:])] * error.startswith("#"):
        with pytest.raises(
            InputError, match=f"maintenance column has cells with errors: .* in E{first},"
        ):
            fit(log)


def test_an_error_in_a_condition_is_a_missing_one():
    def with_cell(text):
        return fit(sheet([plant.HEADER, *ROWS[:9], [*ROWS[9][:3], text, *ROWS[9][4:]], *ROWS[10:]]))

    fitted = with_cell("#DIV/0!")
    assert fitted.line == with_cell("").line
    assert "#DIV/0! in D11" in fitted.warnings[0]


@pytest.mark.parametrize(
    ("heading", "full"),
    [("Load %", 100), ("load [percent]", 100), ("Load (%)", 1), ("% load", 100)],
)
def test_a_load_in_percent(clean, heading, full):
    rows = changed(5, lambda load: full * (1.05 if load == 1 else load))
    fitted = fit(plant.write(rows, header=[*plant.HEADER[:5], heading]))
    assert fitted.line == clean
    assert "above the nominal rate counts as 1" in " ".join(fitted.notes)


def test_unused_columns_are_listed(run):
    plant.write([[*row, "Jo"] for row in ROWS], header=[*plant.HEADER[:5], "Load (kW)", "By"])
    assert "Columns that were not used: Load (kW), By." in run("fit log.csv --assume-load 1").out
    assert run("fit log.csv --assume-load 1 --json").json["columns_unused"] == ["Load (kW)", "By"]


def test_merged_cells(clean):
    assert fit(sheet([plant.HEADER, *ROWS], "B2:B801", "C2:C401", "C402:C801")).line == clean
    by_period = sorted(ROWS)
    saved = [[row[0] if row[2] == "A" else "", *row[1:]] for row in by_period]
    assert fit(plant.write(saved)).line == clean


@pytest.mark.parametrize(
    ("upper", "lower"),
    [
        (
            ["Period", "Subsystem", "Machine", "Found", "", ""],
            ["", "", "", *plant.HEADER[3:5], "load %"],
        ),
        (["When", "Where", "", "What", "", "Load"], [*plant.HEADER[:5], "%"]),
        (plant.HEADER, ["(shift)", "", "ID", "(1-4, D)", "", "%"]),
    ],
)
def test_a_header_of_two_rows_and_totals(clean, upper, lower):
    rows = [upper, lower, *changed(5, lambda load: 100 * load), ["Total", "", 2, "", 97, 43.1]]
    for log in sheet(rows), plant.write(rows, header=["Inspections"]):
        fitted = fit(log)
        assert (fitted.line, list(fitted.rows_left_out)) == (clean, ["is a total"])


def test_no_maintenance_column(clean):
    header = [*plant.HEADER[:4], "load"]
    fitted = fit(plant.write([[*row[:4], row[5]] for row in ROWS], header=header))
    assert fitted.line == clean
    assert "--column maintenance=NAME" in fitted.warnings[0]


def test_a_column_for_each_machine(run, clean):
    pairs = list(zip(ROWS[:400], ROWS[400:], strict=True))
    upper = ["Period", "upstream A", "", "", "upstream B", "", "", "Note"]
    rows = [upper, ["", *plant.HEADER[3:] * 2], *([a[0], *a[3:], *b[3:], "ok"] for a, b in pairs)]
    fitted = fit(sheet(rows, "A1:A2", "B1:D1", "E1:G1"), log_format=LogFormat(wide=True))
    assert (fitted.line, fitted.rows_used, fitted.columns_unused) == (clean, 800, ("Note",))

    unloaded = fit(
        plant.write([row[:5] for row in ROWS], header=plant.HEADER[:5]), assume_load=1
    ).line
    plant.write([[a[0] + 1, a[0], a[3], b[3]] for a, b in pairs], header=["No", "period", "A", "B"])
    assert "--wide" in run("fit log.csv --subsystem upstream", code=2).err
    assert "--subsystem" in run("fit log.csv --wide", code=2).err
    run("fit log.csv --wide --subsystem upstream --assume-load 1 --out a.toml")
    assert load_line("a.toml") == unloaded


def test_all_unknown_words_are_named_at_once():
    header = ["No", "Area", "Asset", "Type", "Start"]
    jobs = ["Planned", "Stoppage", "Oiling"]
    rows = [[i, "up", "P-1", job, 10 * i] for i, job in enumerate(jobs)]
    plant.write([[], header, *rows], header=["Maintenance history", "", "", "", ""])
    with pytest.raises(InputError, match="no column 'subsystem'.*--column subsystem=NAME"):
        fit("log.csv", "paper", LogFormat(events=True))
    columns = {"subsystem": "Area"}
    with pytest.raises(InputError, match="'Planned' is not known.*Stoppage, Oiling"):
        fit("log.csv", "paper", LogFormat(events=True, columns=columns))
