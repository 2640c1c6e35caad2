"""Measure the speed targets in one run. Exits with 1 if one is missed or a peer disagrees.

A *part* is a file NAME.py in this folder with `def NAME() -> Iterator[Result]`. It runs in its own
process. `QUICK = True` puts it among those of `--quick`, which take under five minutes together.

A child's peak memory starts from its parent's. So this file imports nothing of the product, and
neither does a part that measures memory.
"""

import argparse
import importlib
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from results import HEADER, Result


def parts() -> dict[str, bool]:
    """Each part's name, and whether it is quick."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    texts = {file.stem: file.read_text(encoding="utf-8") for file in files}
    return {
        name: "\nQUICK = True" in text for name, text in texts.items() if f"\ndef {name}()" in text
    }


def measure(part: str) -> list[Result]:
    results = []
    for result in getattr(importlib.import_module(part), part)():
        print(result, file=sys.stderr)
        results.append(result)
    return results


def main() -> None:
    is_quick = parts()
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--quick", action="store_true", help="only the quick parts")
    choice.add_argument("--only", choices=list(is_quick), nargs="+")
    options = parser.parse_args()
    quick = [name for name in is_quick if is_quick[name]]
    slow = [] if options.quick else [name for name in is_quick if not is_quick[name]]
    results = []
    for part in options.only or quick + slow:
        started = time.perf_counter()
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            results += process.submit(measure, part).result()
        print(f"{part} took {time.perf_counter() - started:.0f} s.", file=sys.stderr)
    print("", HEADER, *results, sep="\n")
    sys.exit(not all(result.met for result in results))


if __name__ == "__main__":
    main()
