"""The guard holds, and reads what is free."""

import sys
from functools import cache, partial

import pytest

import qme_xp
from qme_backends import memory
from qme_xp._batch.memory import Need
from qme_xp._solvent.methods import ITERATIONS

from .peaks import FAMILIES, OPTIONS, field_calls, holds, peak_bytes, stacked

SMALL = 64
LARGE = 130  # the check holds less above 128, and so does the guard


def assert_holds(call):
    assert holds(call, 0.99 * peak_bytes(call))


@pytest.mark.parametrize("name", ["auto", *ITERATIONS, "mixed", "extra", "entrywise", "tol"])
@pytest.mark.parametrize("family", ["wild units", "scaled Example 1"])
def test_no_solve_takes_more_than_the_guard_allowed(name, family):
    assert_holds(partial(qme_xp.solve, *FAMILIES[family](LARGE), dual=True, throw=False, **OPTIONS[name]))


@pytest.mark.parametrize("family", ["singular B", "no gap"])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_the_guard_covers_the_recovery_from_a_failure(family, dtype):
    assert_holds(partial(qme_xp.solve, *stacked(FAMILIES[family](SMALL), (), dtype), throw=False))


@pytest.mark.parametrize(("count", "n"), [(48, 32), (2000, 2)])
@pytest.mark.parametrize("name", ["auto", "da", "history"])
def test_the_guard_covers_a_batch(count, n, name):
    assert_holds(partial(qme_xp.solve, *stacked(FAMILIES["wild units"](n), (count,)), **OPTIONS[name]))


@cache
def calls():
    return field_calls(SMALL, ())


@pytest.mark.parametrize("name", field_calls(2, ()))
def test_the_guard_covers_every_function(name):
    assert_holds(calls()[name])


def test_a_guard_that_asks_for_too_little_is_noticed(monkeypatch):
    monkeypatch.setattr(Need, "peak_bytes", 0)
    call = partial(qme_xp.solve, *FAMILIES["dense"](LARGE), method="da")
    assert not holds(call, 0.99 * peak_bytes(call))


@pytest.mark.parametrize("setting", ["plenty", "nan", "-1"])
def test_a_setting_that_is_no_amount_is_refused(setting, monkeypatch):
    monkeypatch.setenv("QME_XP_FREE_MEMORY", setting)
    with pytest.raises(ValueError, match="must be a number of bytes"):
        qme_xp.solve(1, 4, 1)


CONTAINERS = {
    "no limit": ({"sys/fs/cgroup/memory.max": "max", "sys/fs/cgroup/memory.current": "300"}, 8 * 1024),
    "version 2": (
        {
            "sys/fs/cgroup/memory.max": "1000",
            "sys/fs/cgroup/memory.current": "700",
            "sys/fs/cgroup/memory.stat": "anon 500\nactive_file 50\ninactive_file 150",
        },
        450,
    ),
    "version 1": (
        {"sys/fs/cgroup/memory/memory.limit_in_bytes": "1000", "sys/fs/cgroup/memory/memory.usage_in_bytes": "700"},
        300,
    ),
    "a limit on the job above": (
        {
            "proc/self/cgroup": "0::/job/step",
            "sys/fs/cgroup/job/memory.max": "1000",
            "sys/fs/cgroup/job/memory.current": "900",
            "sys/fs/cgroup/job/step/memory.max": "max",
        },
        100,
    ),
    "full": ({"sys/fs/cgroup/memory.max": "1000", "sys/fs/cgroup/memory.current": "1100"}, 0),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_what_is_free_in_a_container_is_its_limit_less_its_use(name, tmp_path, monkeypatch):
    files, expected = CONTAINERS[name]
    for path, text in {"proc/meminfo": "MemFree: 1 kB\nMemAvailable:   8 kB", **files}.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert memory.free_host_memory() == expected


def test_macos_is_held_to_the_size_of_its_memory_and_windows_to_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr("os.sysconf", {"SC_PHYS_PAGES": 3, "SC_PAGE_SIZE": 16384}.get, raising=False)
    assert memory.free_host_memory() == 3 * 16384
    monkeypatch.delattr("os.sysconf")
    monkeypatch.setitem(sys.modules, "resource", None)
    assert memory.free_host_memory() == float("inf")
