"""Follow the tutorials, and keep what they draw. Usage: python docs/pictures/tutorials.py

The picture of the report needs Playwright and Chromium.
"""

import contextlib
import shutil
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from buffer_lab.cli import main

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[1] / "tests" / "support"))

import manual  # noqa: E402


def command(*arguments):
    try:
        main(arguments)
    except SystemExit as stop:
        if stop.code:
            raise


with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    for page in "researchers.md", "engineers.md", "shifts.md":
        for _ in manual.follow(HERE.with_name(page), command):
            pass
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 960, "height": 900})
        tab.goto(Path("report.html").resolve().as_uri())
        tab.screenshot(path="report.png")
    for picture in Path().glob("*.png"):
        shutil.copy(picture, HERE)
