"""Run the Python blocks of the tutorials, which remakes their pictures.

Usage: python docs/tutorials/run.py [name ...]

A StatusWarning is an error, and so is the RuntimeWarning of a fit that has not converged. A page
that expects one catches it with `warnings.catch_warnings`.
"""

import argparse
import contextlib
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import smcjax as sj

FOLDER = Path(__file__).resolve().parent
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run(page):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    with contextlib.chdir(FOLDER), warnings.catch_warnings():
        warnings.simplefilter("error", sj.StatusWarning)
        warnings.simplefilter("error", RuntimeWarning)
        for block in BLOCK.finditer(text):
            # The blank lines make a traceback point to the right line of the page.
            source = "\n" * text.count("\n", 0, block.start(1)) + block[1]
            exec(compile(source, page, "exec"), namespace)
    plt.close("all")


def main():
    pages = {page.stem: page for page in sorted(FOLDER.glob("*.md")) if page.stem != "index"}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(pages)}; by default all")
    names = parser.parse_args().names or list(pages)
    if unknown := [name for name in names if name not in pages]:
        parser.error(f"no tutorial is named {unknown[0]!r}; choose from {', '.join(pages)}")
    plt.switch_backend("Agg")
    for name in names:
        print(f"== {name}", flush=True)
        run(pages[name])


if __name__ == "__main__":
    main()
