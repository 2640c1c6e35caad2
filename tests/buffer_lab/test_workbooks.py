"""Workbooks as other programs write them: formulas, durations, and sizes that are not true."""

import re
import sys
import zipfile
from pathlib import Path

import openpyxl
import plant
import pytest
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import Table, TableCell, TableRow
from odf.text import P

from buffer_env import InputError, load_line
from buffer_lab import LogFormat, fit

RECORDS = Path(__file__).parent / "records"
ROWS = plant.inspections(150)
UPSTREAM = LogFormat(subsystem="upstream")


def book_of(rows):
    book = openpyxl.Workbook()
    for row in plant.HEADER, *rows:
        book.active.append(row)
    return book


def edited(source, edit):
    """A copy of the workbook, with each of its parts passed through `edit`."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile("edited.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, edit(old.read(name).decode()))
    return "edited.xlsx"


def test_a_formula_with_no_value_is_never_0():
    source = RECORDS / "uncalculated-formulas.xlsx"
    for log in source, edited(source, lambda xml: xml.replace("</f><v>0</v>", "</f>")):
        with pytest.raises(InputError, match="in E2, .*Open the file .* and save it"):
            fit(log, log_format=UPSTREAM)
    calculated = edited(source, lambda xml: xml.replace("</f><v>0</v>", "</f><v>0.8</v>"))
    life = fit(calculated, log_format=UPSTREAM).summary["upstream"].mean_life
    assert life.value == pytest.approx(8.45, abs=0.005)
    true_zeros = edited(source, lambda xml: xml.replace(' fullCalcOnLoad="1"', ""))
    assert "every load is 0" in fit(true_zeros, log_format=UPSTREAM).warnings[0]


def test_a_last_row_of_formulas_is_not_lost():
    book_of([*ROWS, ["=A2"] * 6]).save("log.xlsx")
    with pytest.raises(InputError, match="UNCALCULATED! in B302"):
        fit("log.xlsx")


@pytest.mark.parametrize("unit", [None, "h", "d"])
def test_hours_as_durations(unit):
    source = RECORDS / "hours-as-durations.xlsx"
    header, *rows = openpyxl.load_workbook(source).active.values
    numbered = [[number, *row[1:]] for number, row in enumerate(rows)]
    fit = plant.fit_at_full_load
    expected = fit(plant.write(numbered, header=header), log_format=UPSTREAM).line
    form = LogFormat(subsystem="upstream", period_length="8h", time_unit=unit)
    as_text = plant.write([[f"{8 * row[0]}:30", *row[1:]] for row in numbered], header=header)
    assert fit(source, log_format=form).line == fit(as_text, log_format=form).line == expected


@pytest.mark.parametrize("days", [2e9, 1e20, -1e20])
def test_a_duration_past_all_bounds_is_named(days, capfd):
    book = book_of(ROWS)
    book.active["A9"] = days
    book.active["A9"].number_format = "[h]:mm"
    book.save("log.xlsx")
    with pytest.raises(InputError, match="cell A9 .* too large"):
        fit("log.xlsx")
    assert capfd.readouterr().err == ""


def test_formatted_empty_cells_count_for_nothing():
    assert fit(RECORDS / "formatted-empty-cell.xlsx", log_format=UPSTREAM, assume_load=1).rows_used
    book = book_of(ROWS)
    book.active["XFD1000000"].number_format = "0.00"
    book.save("log.xlsx")
    assert fit("log.xlsx").line == fit(plant.write(ROWS)).line


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_a_sheet_that_understates_its_size_is_refused_in_little_memory(python):
    for stray in "XFD1800", "XFD1000000":
        book = book_of(ROWS)
        book.active[stray] = 1
        book.save("log.xlsx")
        log = edited(
            "log.xlsx", lambda xml: re.sub(r'dimension ref="\S+"', 'dimension ref="A1"', xml)
        )
        Path(log).rename(f"{stray}.xlsx")
    program = """
import resource, buffer_env, buffer_lab, python_calamine
now = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (now + 2**27,) * 2)
for log in "XFD1800.xlsx", "XFD1000000.xlsx":
    try:
        buffer_lab.fit(log)
    except buffer_env.InputError as error:
        print(error)
"""
    assert re.findall(r"reaches to cell (\w+)", python(program).stdout) == ["XFD1800", "XFD1000000"]


def test_an_ods_file_has_the_same_durations_and_limits():
    def cell(value, column):
        if column == 0 and not isinstance(value, str):
            return TableCell(valuetype="time", timevalue=f"PT{8 * value}H00M00S")
        text = TableCell(valuetype="string")
        text.addElement(P(text=str(value)))
        return text

    book, table = OpenDocumentSpreadsheet(), Table(name="Log")
    book.spreadsheet.addElement(table)
    for values in plant.HEADER, *ROWS:
        table.addElement(row := TableRow())
        for column, value in enumerate(values):
            row.addElement(cell(value, column))
    book.save("log.ods")
    form = LogFormat(period_length="8h")
    assert fit("log.ods", log_format=form).line == fit(plant.write(ROWS)).line

    table.addElement(row := TableRow(numberrowsrepeated=9000))
    row.addElement(TableCell(valuetype="float", value=1, numbercolumnsrepeated=9000))
    book.save("log.ods")
    with pytest.raises(InputError, match="past the limit"):
        fit("log.ods", log_format=form)


def ages_in(log, base="pump"):
    summary = fit(log, base, LogFormat(lives=True)).summary["pump"]
    return summary.shape.value, summary.scale.value


AGES = [937.1, 524, 611.125, 1210, 702.5, 480, 1001]


def book_of_ages(cells, number_format="General"):
    book = openpyxl.Workbook()
    book.active.append(["age"])
    for cell in cells:
        book.active.append([cell])
        book.active.cell(book.active.max_row, 1).number_format = number_format
    book.save("lives.xlsx")
    return "lives.xlsx"


def test_numbers_beside_text_with_a_decimal_comma():
    assert ages_in(book_of_ages(["937,1", *AGES[1:]])) == ages_in(book_of_ages(AGES))


@pytest.mark.parametrize("number_format", ['0" h"', r"#,##0.0\ \h", '0 "hours";-0'])
def test_the_unit_that_a_format_shows(number_format):
    shape, scale = ages_in(book_of_ages(AGES))
    halves = load_line("pump").to_dict() | {"period": "30min"}
    assert ages_in(book_of_ages(AGES, number_format), halves) == pytest.approx((shape, 2 * scale))


def test_day_numbers_from_1904():
    book = book_of([[44_000 + row[0], *row[1:]] for row in ROWS])
    book.active["A1"] = "date"
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    book.save("log.xlsx")
    assert "from 2024-06-19" in str(fit("log.xlsx", log_format=LogFormat(period_length="1d")).notes)


def test_calculated_zeros_and_links_in_another_case():
    source = RECORDS / "uncalculated-formulas.xlsx"
    manual = edited(source, lambda xml: xml.replace('fullCalcOnLoad="1"', 'calcOnSave="0"'))
    assert "every load is 0" in fit(manual, log_format=UPSTREAM).warnings[0]
    book_of(ROWS).save("log.xlsx")
    upper = edited("log.xlsx", lambda xml: xml.replace("worksheets/sheet1", "worksheets/Sheet1"))
    assert fit(upper).line == fit("log.xlsx").line
