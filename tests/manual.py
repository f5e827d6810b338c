"""Running a page of the manual. `python -m tests.manual [PAGE ...]` rewrites what they show.

A block of Python that prints or warns is followed by a block of text with that output. A figure
that a block saves is kept in docs/ under the same name.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import textwrap
import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from PIL import Image

import pymc_asi as asi

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
EXAMPLE = re.compile(
    r"^(?P<source>(?P<new><!-- PyMC 6 -->\n)?```python\n(?P<code>.*?)^```\n)"
    r"(?:\n```text\n(?P<shown>.*?)^```\n)?",
    re.S | re.M,
)
NUMBER = re.compile(r"(-?\d+\.\d*(?:e[-+]?\d+)?)")
# Another processor draws otherwise. Two runs to ±0.01 differ with a standard deviation of 0.014,
# so this is five of those. The pages show larger numbers only where they are known to 3%.
ABSOLUTE, RELATIVE = 0.07, 0.15
THUMBNAIL, MOST_SHADE, MOST_OF_INK = (32, 16), 0.02, 0.3


def examples_of(page):
    return list(EXAMPLE.finditer(page.read_text(encoding="utf-8")))


def outputs_of(page):
    """Of each example, in the current folder. One that this PyMC can't run has what is shown."""
    names = {}
    for example in examples_of(page):
        if example["new"] and pm.__version__.startswith("5."):
            yield example["shown"] or ""
            continue
        names["print"] = partial(print, file=(printed := io.StringIO()))
        terminal = pd.option_context("display.width", 80, "display.max_columns", 20)
        with terminal, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("error", asi.ConvergenceWarning)
            exec(compile(example["code"], page.name, "exec"), names)
        lines = [
            textwrap.fill(f"{each.category.__name__}: {each.message}", 80)
            for each in caught
            if each.filename == page.name and issubclass(each.category, UserWarning)
        ]
        yield "".join(f"{line.rstrip()}\n" for line in lines + printed.getvalue().splitlines())


def say_the_same(shown, printed):
    """All but decimals and spaces must be equal."""
    first, second = NUMBER.split(shown), NUMBER.split(printed)
    words = [["".join(text.split()) for text in each[::2]] for each in (first, second)]
    if words[0] != words[1]:
        return False
    first, second = np.array([first[1::2], second[1::2]], float)
    return bool(np.all(np.abs(first - second) <= np.maximum(ABSOLUTE, RELATIVE * np.abs(first))))


def look_alike(first, second):
    with Image.open(first) as one, Image.open(second) as other:
        small = [np.array(each.convert("RGB").resize(THUMBNAIL)) / 255 for each in (one, other)]
        most = min(MOST_SHADE, MOST_OF_INK * (1.0 - small[0].mean()))
        return one.size == other.size and np.abs(small[0] - small[1]).mean() < most


def rewrite(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        outputs = iter(list(outputs_of(page)))
        for figure in Path().glob("*.png"):
            shutil.copy(figure, DOCS)
    plt.close("all")

    def with_output(example):
        output = next(outputs)
        return example["source"] + (output and f"\n```text\n{output}```\n")

    text = EXAMPLE.sub(with_output, page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        rewrite(each)
