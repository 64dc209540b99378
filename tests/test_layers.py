"""The shape of the source: who may import whom, and who may say that an answer is right."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import numpy as np
import pytest

import qme_xp
from qme_backends import Backend
from qme_xp import examples
from qme_xp._batch import promise

ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "qme_xp").glob("*/**/*.py"))
FIELDS = ("vibration", "qbd", "leads", "dsge")
LAYERS = [
    ("_crossovers",),
    ("_linalg",),
    ("_batch",),
    ("_stein",),
    ("_solvent",),
    ("_banded",),
    ("_solve",),
    ("_roots",),
    (*FIELDS, "examples"),
    ("_files", "testing"),
    ("_cli",),
]
RANKS = {folder: rank for rank, folders in enumerate(LAYERS) for folder in folders}
SUCCESSES = {"CONVERGED", "DETERMINATE"}


def folder_of(path):
    return path.relative_to(ROOT).parts[1]


def nodes(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imports(path):
    """Each name that a file takes from the package, as the parts after "qme_xp"."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in nodes(path):
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package).split(".")
            if module[0] == "qme_xp":
                yield from ((*module[1:], alias.name) for alias in node.names)


def test_each_folder_imports_only_from_those_below_it():
    upward = [
        (path.name, parts)
        for path in SOURCES
        for parts in imports(path)
        if parts[0] not in (folder_of(path), "__version__") and RANKS[parts[0]] >= RANKS[folder_of(path)]
    ]
    assert len(SOURCES) > 50
    assert upward == []


def test_a_feature_is_imported_only_through_its_init():
    foreign = [(path.name, parts) for path in SOURCES for parts in imports(path) if parts[0] != folder_of(path)]
    assert len(foreign) > 0
    assert [(name, parts) for name, parts in foreign if len(parts) > 2] == []


def test_the_adapters_know_nothing_of_the_equation():
    sources = list((ROOT / "backends" / "qme_backends").glob("*.py"))
    assert len(sources) > 0
    assert [path.name for path in sources if "qme_xp" in path.read_text(encoding="utf-8")] == []


def test_outside_the_checks_success_is_only_compared_with():
    makers = set()
    for path in SOURCES:
        if path.name == "cases.py":
            continue  # the self-check lists the statuses that it expects
        found = nodes(path)
        compared = {id(part) for node in found if isinstance(node, ast.Compare) for part in ast.walk(node)}
        named = [node for node in found if isinstance(node, ast.Attribute) and node.attr in SUCCESSES]
        if any(id(node) not in compared for node in named):
            makers.add(folder_of(path))
    assert makers == {"_batch"}


def test_no_check_imports_a_method():
    checks = [path for path in SOURCES if path.parent.name == "check"]
    assert len(checks) > 0
    assert [path.name for path in checks if any("methods" in parts for parts in imports(path))] == []


def operations_called(path):
    """The names that a file looks up on an adapter."""
    for node in nodes(path):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value).split(".")[-1] in ("be", "HOST"):
            yield node.attr


def test_the_algorithms_call_every_operation_and_no_released_one():
    called = {name for path in SOURCES for name in operations_called(path)}
    assert called == {name for name in vars(Backend) if not name.startswith("_")} | {"xp"}


def test_no_method_and_no_check_asks_whether_it_is_traced():
    asking = [path for path in SOURCES if "can_read" in operations_called(path)]
    assert len(asking) > 0
    assert [path for path in asking if path.parent.name in ("methods", "check") or "check" in path.name] == []


PATHS = {
    "one step": lambda: qme_xp.solve(1, -2.5, 1, throw=False),
    "Cholesky": lambda: qme_xp.solve(*examples.example1(40), throw=False),
    "low rank": lambda: qme_xp.solve(*examples.example1(100), throw=False),
    "named": lambda: qme_xp.solve(*examples.example1(5), method="newton", throw=False),
    "QZ": lambda: qme_xp.solve(*examples.example1(5), method="qz", throw=False),
    "mixed": lambda: qme_xp.solve(*examples.example1(5), precision="mixed", throw=False),
    "extra": lambda: qme_xp.solve(*examples.example1(5), precision="extra", throw=False),
    "entrywise": lambda: qme_xp.solve(*examples.example1(5), precision="entrywise", throw=False),
    "band": lambda: qme_xp.solve_banded(*examples.example1(600, sparse=True), max_bandwidth=64, throw=False),
}


@pytest.mark.parametrize("path", PATHS)
def test_nothing_succeeds_without_a_check(path, monkeypatch):
    assert np.all(PATHS[path]().success)
    monkeypatch.setattr(promise, "PROMISE", -1)  # which no error keeps
    assert not np.any(PATHS[path]().success)
