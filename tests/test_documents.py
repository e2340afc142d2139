"""The README, the manual and the examples run, and print what is shown."""

import inspect
import re

import numpy as np
import pytest

import linmarg as lm
from tests.reference import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CODE = {page.name: page for page in PAGES if "```python" in page.read_text("utf-8")}
EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.py"))


@pytest.mark.parametrize("page", CODE)
def test_page(page, tmp_path):
    """The tool fails if a block does not print what the page shows."""
    printed = run_python(ROOT / "tools/manual.py", CODE[page], cwd=tmp_path)
    assert printed == f"{page} is right\n"


def test_wrong_output_is_noticed(tmp_path):
    (page := tmp_path / "page.md").write_text(
        "```python\nprint(5)\n```\n\n```text\n7\n```"
    )
    with pytest.raises(AssertionError, match="but prints"):
        run_python(ROOT / "tools/manual.py", page)


@pytest.mark.parametrize("name", sorted(set(EXAMPLES) - {"plotting", "period_search"}))
def test_example(name, tmp_path):
    printed = run_python(ROOT / f"examples/{name}.py", cwd=tmp_path)
    assert "NOT RELIABLE" not in printed
    assert (tmp_path / f"figures/{name}.png").stat().st_size > 5000


def test_period_search(tmp_path):
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 100, 80)
    magnitudes = 15 + 0.2 * np.sin(2 * np.pi * t * 24 / 7) + rng.normal(0, 0.02, 80)
    table = np.column_stack([magnitudes, t, np.full(80, 0.02)])
    np.savetxt(tmp_path / "star.csv", table, delimiter=",", header="m,t,e", comments="")
    script = ROOT / "examples/period_search.py"
    with pytest.raises(AssertionError, match="out of order"):
        run_python(script, "star.csv", cwd=tmp_path)
    printed = run_python(script, "star.csv", "--columns", *"tme", cwd=tmp_path)
    assert float(printed.split()[2]) == pytest.approx(7, abs=1e-3)


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    names = {*lm.__all__, *lm.orbits.__all__, *lm.plot.__all__, *lm.kernels.__all__}
    names |= {*lm.families.__all__}
    assert [name for name in names if not re.search(rf"\b{name}\b", reference)] == []


def public_calls():
    for module in lm, lm.orbits, lm.plot:
        for found in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(found):
                yield found
            elif inspect.isclass(found) and found.__base__ is object:
                own = [name for name in vars(found) if not name.startswith("_")]
                methods = (getattr(found, name) for name in own)
                yield from (m for m in methods if hasattr(m, "__code__"))


def test_every_public_call_says_what_it_returns():
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    for call in public_calls():
        returned = call.__annotations__["return"]
        if returned not in (None, "None"):
            assert "Returns\n" in call.__doc__, call
        for name in re.findall(r"\b[A-Z]\w+", str(returned)):
            if name not in ("Any", "Array", "Axes", "None", "NDArray"):
                assert re.search(rf"\b{name}\b", reference), call
