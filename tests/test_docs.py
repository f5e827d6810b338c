"""The README and the manual print and draw what they show, with no ConvergenceWarning."""

import doctest
import re

import pytest

import pymc_asi as asi
from tests.manual import DOCS, PAGES, examples_of, look_alike, outputs_of, say_the_same


@pytest.mark.parametrize("page", filter(examples_of, PAGES), ids=lambda page: page.name)
@pytest.mark.long
def test_a_page_shows_what_its_code_does(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example, printed in zip(examples_of(page), outputs_of(page), strict=True):
        assert say_the_same(example["shown"] or "", printed), f"{example[0]}\nprints\n{printed}"
    for figure in tmp_path.glob("*.png"):
        assert f"{figure.name})" in page.read_text(encoding="utf-8")
        assert look_alike(figure, DOCS / figure.name), figure.name


def test_every_public_function_has_an_example_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The others use the names that these make.
    first = ["fit", "fine_map", "read_sumstats", "read_variants", "match_variants"]
    first += ["MarginalLinear", "recover"]
    rest = [name for name in asi.__all__ if name not in first and not name.endswith("Warning")]
    rest.remove("__version__")
    names = {}
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for name in first + rest:
        example = doctest.DocTestParser().get_doctest(
            getattr(asi, name).__doc__, names, name, "", 0
        )
        assert example.examples, f"{name} has no example"
        assert not runner.run(example, clear_globs=False).failed, name
        names = example.globs


def test_stale_output_is_noticed():
    shown = "     pip  size\nage  0.52    3\n"
    assert say_the_same(shown, "    pip  size\nage  0.5    3\n")
    for old, new in [("0.52", "0.62"), ("0.52", "-0.52"), ("3", "4"), ("age", "sex"), (shown, "")]:
        assert not say_the_same(shown, shown.replace(old, new))


def test_a_stale_figure_is_noticed(tmp_path):
    for name, y in {"first": [0, 1, 2, 9], "second": [9, 1, 2, 0]}.items():
        exact = asi.fit([[0, 1], [1, 0], [2, 3], [3, 1]], y, g=1, h=[0.9, y[0] / 10], random_seed=1)
        asi.plot_inclusion(exact).figure.savefig(tmp_path / f"{name}.png")
    assert not look_alike(tmp_path / "first.png", tmp_path / "second.png")


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_public_name_is_in_the_reference():
    reference = (DOCS / "api.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\.\. auto\w+:: (\w+)$", reference, re.M)
    assert set(asi.__all__) - set(listed) == {"__version__"}
