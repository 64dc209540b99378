"""The package as users get it, and the code in its manual."""

import doctest
import importlib
import inspect
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import qme_backends
import qme_xp
from qme_xp import Status

from .libraries import REAL_CUPY, library, xla_flags

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = {page: re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL) for page in PAGES}


def python(code, directory, **environment):
    command, environment = [sys.executable, "-c", code], {**os.environ, "MPLBACKEND": "agg", **environment}
    result = subprocess.run(command, cwd=directory, env=environment, capture_output=True, encoding="utf-8", check=False)
    assert result.returncode == 0, result.stderr
    return result.stdout


def cupy_or_its_double():
    """Lines of code, after which `import cupy` works."""
    if REAL_CUPY:
        library("cupy")  # which skips if there is no device
        return ""
    return f"import sys\nsys.path.append({str(ROOT / 'tests')!r})\nimport cupy_double\ncupy_double.install()\n"


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCKS[page]], ids=lambda page: page.name)
def test_the_code_on_a_page_runs_and_prints_what_it_says(page, tmp_path):
    code = "\n".join(BLOCKS[page])
    for word, module in (("import jax", "jax"), ("plot_history", "matplotlib"), ("pyplot", "matplotlib")):
        if word in code:
            pytest.importorskip(module)
    if "import cupy" in code:
        code = cupy_or_its_double() + code
    printed = python(code, tmp_path, XLA_FLAGS=xla_flags(devices=4), PYTHONUTF8="1")
    assert printed.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)


def test_the_manual_explains_every_status():
    page = (ROOT / "docs" / "accuracy.md").read_text(encoding="utf-8")
    assert [status.name for status in Status if f"| `{status.name}` |" not in page] == []


SOURCES = [path.relative_to(ROOT) for path in sorted((ROOT / "qme_xp").rglob("*.py"))]
WITH_EXAMPLES = [path for path in SOURCES if ">>>" in (ROOT / path).read_text(encoding="utf-8")]


@pytest.mark.parametrize("name", [".".join(path.with_suffix("").parts) for path in WITH_EXAMPLES])
def test_docstring_examples(name):
    failed, attempted = doctest.testmod(importlib.import_module(name.removesuffix(".__init__")))
    assert attempted > failed == 0


def test_the_wheel_works_outside_the_checkout_and_imports_no_extra(tmp_path):
    pytest.importorskip("hatchling")
    name = python(f"from hatchling.build import build_wheel; print(build_wheel({str(tmp_path)!r}))", ROOT).strip()
    with zipfile.ZipFile(tmp_path / name) as wheel:
        wheel.extractall(site := tmp_path / "site")
    assert {path.name for path in site.iterdir()} == {
        "qme_xp",
        "qme_backends",
        f"qme_xp-{qme_xp.__version__}.dist-info",
    }
    assert len(list(site.glob("*/py.typed"))) == 2
    code = """
import sys, qme_xp, qme_backends
assert all("site" in module.__file__ for module in (qme_xp, qme_backends))
print(qme_xp.solve(1, -2.5, 1).X, qme_xp.qbd.solve(2, -3, 1).R, {"jax", "cupy", "matplotlib"} & sys.modules.keys())
"""
    assert python(code, tmp_path, PYTHONPATH=str(site)) == "[[0.5]] [[0.5]] set()\n"


MODULES = [qme_xp, qme_backends, *(part for part in map(vars(qme_xp).get, qme_xp.__all__) if inspect.ismodule(part))]


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_each_public_function_describes_its_parameters_and_its_result(module):
    functions = list(filter(inspect.isfunction, map(vars(module).get, module.__all__)))
    assert len(functions) > 0
    for function in functions:
        text = inspect.getdoc(function)
        signature = inspect.signature(function)
        headings = re.findall(r"^([*\w, ]+?)(?: :.*)?\n    ", text, re.MULTILINE)
        described = {name.strip(" *") for heading in headings for name in heading.split(",")}
        assert signature.parameters.keys() <= described, function.__name__
        assert "Returns\n---" in text or signature.return_annotation is None, function.__name__
