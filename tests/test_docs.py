"""The manual's code runs, and its links and reference are whole."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import tensorly as tl

import tensorly_pf2admm as pf
from tensorly_pf2admm import chromatography

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SCRIPTS = sorted([*ROOT.glob("docs/examples/*.py"), *ROOT.glob("docs/figures/*.py")])


@pytest.fixture(autouse=True)
def _empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(block, names)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_example_ends_in_a_plot(script):
    runpy.run_path(str(script), run_name="__main__")
    assert Path(f"{script.stem}.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", [*pf.__all__, *chromatography.__all__])
def test_public_name_is_documented_and_its_examples_hold(name):
    assert re.search(rf"`{name}[`(]", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    names = {**vars(chromatography), **vars(pf), "tl": tl}
    text = inspect.cleandoc(names[name].__doc__)
    examples = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    assert examples.examples
    assert doctest.DocTestRunner().run(examples).failed == 0
