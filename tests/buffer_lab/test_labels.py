"""Names in scripts that the usual font lacks."""

import pytest
from matplotlib import font_manager

from buffer_lab.plots.figures import new_axes, save_figure
from buffer_lab.plots.style import ranked_bars


@pytest.fixture(autouse=True)
def _only_matplotlibs_fonts(monkeypatch):
    own = [font for font in font_manager.fontManager.ttflist if "mpl-data" in font.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)


def drawn(names, path):
    ax = new_axes()
    ranked_bars(ax, names, range(len(names)), names)
    ax.set_title(names[0])
    save_figure(ax, path)
    return ax


def test_with_no_font_for_them_names_are_spelt_apart_but_not_in_an_svg():
    names = ["冲压", "焊接", "衣", "一"]
    ax = drawn(names, "a.png")
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert (ax.get_title(), labels[:2], len(set(labels))) == ("ChongYa", ["ChongYa", "HanJie"], 4)
    assert "".join(labels).isascii()
    assert drawn(names, "a.svg").get_title() == "冲压"


def test_an_installed_font_that_has_the_letters_is_used():
    title = drawn(["の"], "a.png").title
    assert title.get_text() == "の"
    assert title.get_fontfamily()[-1].startswith("STIX")
