"""The coefficients that the words on a command line stand for."""

from pathlib import Path
from typing import Any, NamedTuple

from .._batch import common_shape
from .._files import Table, aligned, read_table, read_tables, spelled_for_python, split_name

_ROLES = ("A", "B", "C")


class Coefficients(NamedTuple):
    values: dict[str, Any]  # by role
    paths: list[Path]  # the files that they came from
    shape: tuple[int, ...]  # of X
    notes: list[str]  # on what was read, skipped, and taken for what
    unknowns: tuple[str, ...] | None  # their labels


class _Source(NamedTuple):
    table: Table
    path: Path
    variable: str | None  # its name, in a file that holds several

    def label(self, role: str) -> str:
        return f"{role} ({self.path})" if self.variable is None else f"{role} ({self.path}:{self.variable})"

    def summary(self, role: str) -> str:
        shape = self.table.values.shape
        form = " x ".join(map(str, shape))
        if len(shape) < 2:
            form = "a scalar" if len(shape) == 0 else f"a diagonal of {form}"
        skipped = f"; skipped {' and '.join(self.table.skipped)}" if len(self.table.skipped) > 0 else ""
        return f"read {self.label(role)} as {form}{skipped}"


def read_coefficients(words: list[str]) -> Coefficients:
    words = [word.removeprefix(" ") for word in words]  # `main` has put a space before each negative number
    if len(words) == 1:
        path, chosen = split_name(words[0])
        tables, variables = read_tables(path, chosen)
        sources = [_Source(table, path, variable) for table, variable in zip(tables, variables, strict=True)]
    elif len(words) == len(_ROLES):
        sources = [_number_or_file(word, role) for word, role in zip(words, _ROLES, strict=True)]
    else:
        raise ValueError(f"give A, B and C, or one file that holds all three; got {len(words)} arguments")

    by_role = dict(zip(_ROLES, sources, strict=True))
    by_label = {source.label(role): source.table for role, source in by_role.items()}
    n, batch = common_shape({label: table.values for label, table in by_label.items()})
    values, moves, unknowns = aligned(by_label)
    from_files = [(role, source) for role, source in by_role.items() if hasattr(source.table.values, "shape")]
    notes = [*(source.summary(role) for role, source in from_files), *moves]
    taken = [f"{role} = {source.variable}" for role, source in by_role.items() if source.variable is not None]
    if len(taken) > 0:
        notes.insert(0, f"took {', '.join(taken)}")
    return Coefficients(
        values=dict(zip(_ROLES, values, strict=True)),
        paths=[source.path for source in sources if source.path.exists()],
        shape=(*batch, n, n),
        notes=notes,
        unknowns=unknowns,
    )


def _number_or_file(word: str, role: str) -> _Source:
    path, chosen = split_name(word)
    number = _as_number(word)
    is_file_with_a_numbers_name = any(map(str.isalpha, word)) and Path(word).exists()  # such as "inf" or "2d1"
    if number is None or is_file_with_a_numbers_name:
        table, variable = read_table(path, role, chosen)
        return _Source(table, path, variable)
    return _Source(Table(number.real if number.imag == 0 else number), path, variable=None)


def _as_number(word: str) -> complex | None:
    try:
        return complex(spelled_for_python(word))
    except ValueError:
        return None
