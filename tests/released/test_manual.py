"""The programs of the released manual run, and print what it said they would."""

from pathlib import Path

import manual
import pytest

PAGES = sorted((Path(__file__).parent / "56e98b9" / "manual").iterdir())
TODAY = [manual.programs(page) for page in manual.PAGES]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_released_pages_programs(page, capsys):
    then = manual.programs(page)
    if any(now[: len(then)] == then for now in TODAY):
        pytest.skip("Today's page begins with the same programs, and test_docs.py runs them.")
    manual.check(page, capsys)
