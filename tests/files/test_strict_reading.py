"""Nothing that could be a damaged number is skipped, and a file with two readings is refused."""

import io
import json
import struct
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from qme_xp._files.labels import Table, aligned
from qme_xp._files.read import read_table
from qme_xp._files.write import write_matrix

from .test_files import CLEAN, OCTAVE, B, labelled, read, saved  # noqa: F401

# ruff: noqa: F811

SYMMETRIC = "%%MatrixMarket matrix coordinate real symmetric\n2 2 {}\n1 1 5\n2 2 6\n2 1 -1\n"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("(5.00),1.00\n(1.00),7.00\n", r"line 1, column 1: '\(5.00\)' is not a number"),
        ("–5,1\n–1,7\n", "line 1, column 1"),
        ("11/2,1\n1/2,7\n", "line 1, column 1"),
        ("1,5%\n2,7%\n", "line 1, column 2"),
        ("$5,1\n$1,7\n", "line 1, column 1"),
        ("[(5.0) 1; 1 7]", "not a number"),
        *((f"{bad},{bad}\n1,7\n", "line 1, column 1") for bad in ("#REF!", "#DIV/0!", "NA", "#WERT!", "-", "=A1")),
        *((f"{bad}\n1.5\n7.5\n", "line 1, column 1") for bad in ("#REF!", "NA", "null", "1.5x", "###")),
        ("#5,1\n1,7\n", "comment or a damaged row"),
        (",%GDP,#jobs,r\n%GDP,1,2,3\n#jobs,4,5,6\nr,7,8,9\n", "line 2 may be a comment"),
        ("dof,mass\na,\nb,11\nc,12\nd,13\n", "line 2 may be a title or a damaged entry"),
        ("mass\nca. 10\n11\n12\n13\n", "line 2 may be a title or a damaged entry"),
        *((f"dof,mass\na,{bad}\nb,11\nc,12\n", "line 2 may be a title") for bad in ("", "about 10")),
        ("dof,mass\na,10\nb,11\nTotal,21\n", "line 4 may be a total"),
        ("mass\nTBD\n11\n12\n", "line 2, column 1"),
        ("a,b,c,d,e\n10,11,12,13,\n", "column 5: the cell is empty"),
        ("10\n11\n\n13\n14\n15\n16\n", "line 3: the cell is empty"),
        ("   1.0e+03 *\n\n  1.2 0.1\n  0.1 1.3\n", "as MATLAB displays"),
        ("row,col,value\n1,1,5\n2,2,6\n1,2,-1\n", "triplets"),
        ("1 1 5.0\n2 2 6.0\n1 2 -1.0\n", "triplets"),
        ("1,1,5\n2,2,6\n", "triplets"),
        ("0,0,5\n1,1,6\n0,1,-1\n1,0,-1\n", "triplets"),
        ("floor,mass\n1,2000\n2,1500\n", "'floor' looks like an index"),
        ("1 1 5.5\n1 2 1\n2 2 7.5\n", "triplets"),
        ("1,1,5\n2,2,6\n3,3,7\n", "triplets"),
        ("node,mass\n101,5.5\n102,6.5\n", "'node' looks like an index"),
        ("damping\n5,5\n6,25\n7,5\n", "one column with decimal commas"),
        ("wall 1,50\nroof 2,60\n", "by spaces or by ','"),
        ("mass\nabout 5.5\n1200.25\n7.5\n", "line 2"),
        *((f"mass\n{bad}\n1200.25\n7.5\n", "line 2") for bad in ("O.5", "unknown")),
        (",5\n,6\n,\n,8\n", "line 3: the cell is empty"),
        ("np.float64(5.0),1\nnp.float64(1.0),7\n", "line 1, column 1"),
        ("500 tons,1\n100 tons,7\n", "line 1, column 1"),
        ("% B\nB = [5,,1;1,,7]", "from line 2: a cell before a comma is empty"),
        ("B = 1e3*[5 1; 1 7];", "holds a product"),
        (SYMMETRIC.format(3).replace("symmetric", "skew-symmetric"), "line 3: .*diagonal is not zero"),
        ("0\n5\n7\n", "header that pandas"),
        ("0    5\n1    7\ndtype: int64", "pandas Series"),
        (str(scipy.sparse.csr_array(B)), "printed sparse matrix"),
        ((SYMMETRIC + "1 2 -1\n").format(4), r"line 6: .*both \(2, 1\) and \(1, 2\)"),
        (str(np.linspace(100, 200, 25) / 0.7), "long vector"),
        (str(np.linspace(1, 2, 36) / 0.7), "long vector"),
        ("{{5, -1}, {-1, 6}}", "Mathematica"),
        ("   5.0000 + 0.5000i  -1.0000 + 0.0000i\n  -1.0000 + 0.0000i   6.0000 - 0.5000i\n", "as MATLAB displays"),
        ("101,102,105\n" + CLEAN, "header of node numbers"),
        ('{"B": 1, "B": 2}', "same key twice"),
        ("[" + "1" * 200_000 + "x]", "not a number"),  # which would take hours in quadratic time
    ],
    ids=lambda value: value[:20],
)
def test_what_is_in_doubt_is_refused_for_its_true_cause(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_abaqus_is_named(read):
    with pytest.raises(ValueError, match="Abaqus's"):
        read("1,1, 1,1,  5.000000000000000e+00\n2,1, 1,1, -1.000000000000000e+00\n", "B.mtx")


@pytest.mark.parametrize(
    "content",
    [
        labelled(",1x,1y,2x\n", ["1x", "1y", "2x"]),
        labelled("", ["1st floor", "2nd floor", "3rd floor"]),
        labelled(",c,b,a\n,kg,kg,kg\n", "abc", "0,-1.25,4.5\n-1,1200,-0.5\n6,-2,0\n"),
        labelled(",y,inf,r\n", ["y", "inf", "r"]),
        labelled("  [,1] [,2] [,3]\n", ["[1,]", "[2,]", "[3,]"], CLEAN.replace(",", " "), " "),
        "Matrix B (3x3)\n-----------\n" + CLEAN.replace(",", " "),
        "B = [4.5 -1.25 0; -0.5 1200 -1; 0 -2 6];\n%{\n%{\n%}\nB = [1 0; 0 1];\n%}\n",
        OCTAVE
        + "matrix\n# rows: 3\n# columns: 3\n"
        + CLEAN.replace(",", " ")
        + "# name: f\n# type: function handle\n@<anonymous>\n@(x) B * x\n# length: 1\n# name: B\n# type: scalar\n7\n",
    ],
    ids=range(8),
)
def test_what_has_one_reading_is_read(read, content):
    np.testing.assert_array_equal(read(content), B)


@pytest.mark.parametrize("mark", ",\t;|")
@pytest.mark.parametrize("has_header", [False, True])
@pytest.mark.parametrize("labels", [("Floor 1", "Floor 2", "Floor 3"), ("Floor 1", "Floor 2", "Roof")])
def test_a_number_in_a_label_stays_there(read, mark, has_header, labels):
    column = labelled(f"name{mark}damping\n" * has_header, labels, "50\n60\n70\n", mark)
    np.testing.assert_array_equal(read(column), [50, 60, 70])
    matrix = labelled((mark.join(["", *labels]) + "\n") * has_header, labels, CLEAN.replace(",", mark), mark)
    np.testing.assert_array_equal(read(matrix), B)


@pytest.mark.parametrize("content", ['"wall" 1,50\n"roof" 2,60\n', '"wall 1",1.5\n"roof 2",2.6\n'])
def test_quotes_say_where_a_label_ends(read, content):
    np.testing.assert_array_equal(read(content), [1.5, 2.6])


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([[1.234, "1,5"], [2, 7]], "decimal point.*decimal comma"),
        ([["mass"], [5], [6], [], [8]], "row 4: the cell is empty"),
        ([[5, 1], [1, "offline"]], "row 2, column 2: 'offline'"),
    ],
)
def test_a_workbook_is_read_as_strictly(read, rows, words):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in rows:
        book.active.append(row)
    with pytest.raises(ValueError, match=words):
        read(saved(book.save), "B.xlsx")


def test_labels_that_match_no_others_are_reported():
    tables = {"A": Table(np.ones(2), rows=("a", "b")), "B": Table(np.ones(2), rows=("x", "y")), "C": Table(np.ones(2))}
    assert aligned(tables).notes == ["the labels of B match no others, so positions count"]


@pytest.mark.parametrize("form", ["(1P,4E20.12)", "(1P4D20.12)", "(4D20.12)", "(4F20.12)"])
def test_harwell_boeing_in_fortrans_formats(read, form):
    spell = "{:20.12f}" if "F" in form else "{:20.12E}"
    values = "".join(map(spell.format, (5, -1, 6))).replace("E", "D" if "D" in form else "E")
    lines = [
        "A title".ljust(72) + "KEY".ljust(8),
        "".join(f"{count:14}" for count in (3, 1, 1, 1, 0)),
        "RSA".ljust(14) + "".join(f"{count:14}" for count in (2, 2, 3, 0)),
        f"{'(16I5)':16}{'(16I5)':16}{form:20}",
        "    1    3    4",
        "    1    2    2",
        values,
    ]
    np.testing.assert_array_equal(read("\n".join(lines) + "\n", "B.rsa"), [[5, -1], [-1, 6]])


@pytest.mark.parametrize("length", [20, 40])
@pytest.mark.parametrize("spell", [str, repr])
def test_a_printed_vector_that_is_no_square(read, length, spell):
    vector = np.linspace(1, 2, length) / 0.7
    np.testing.assert_allclose(read(spell(vector)), vector, rtol=1e-8)


@pytest.mark.parametrize("is_symmetric", [False, True])
def test_harwell_boeing(read, is_symmetric):
    scipy.io.hb_write(stream := io.StringIO(), scipy.sparse.csc_array(np.tril(B) if is_symmetric else B))
    content = stream.getvalue().replace("RUA", "RSA") if is_symmetric else stream.getvalue()
    np.testing.assert_array_equal(read(content, "B.rua"), np.tril(B) + np.tril(B, -1).T if is_symmetric else B)


def test_a_mat_file_that_also_holds_a_matlab_string_or_an_empty_struct(read):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    content = saved(scipy.io.savemat, {"x": np.zeros((6, 1), "uint32")})[128:]
    names = b"".join(element(1, name) for name in (b"note", b"MCOS", b"string"))
    string = element(14, element(6, struct.pack("<II", 17, 0)) + names + content)
    np.testing.assert_array_equal(read(saved(scipy.io.savemat, {"B": B}) + string, "B.mat"), B)


def test_a_struct_with_an_empty_struct_in_it(tmp_path):
    scipy.io.savemat(tmp_path / "p.mat", {"model": {"B": B, "options": {}}})
    np.testing.assert_array_equal(read_table(tmp_path / "p.mat", "B", "model.B")[0].values, B)


@pytest.mark.parametrize("stored", [b"", b"0"])
def test_a_workbook_whose_formulas_were_never_calculated(read, stored):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["=2+3", "=0-1"])
    book.active.append([-1, 6])
    with zipfile.ZipFile(io.BytesIO(saved(book.save))) as old, zipfile.ZipFile(stream := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(
                name, old.read(name).replace(b"<v />", b"<v>%s</v>" % stored).replace(b"<v/>", b"<v>%s</v>" % stored)
            )
    with pytest.raises(ValueError, match="row 1, column 1 has a formula that was never calculated"):
        read(stream.getvalue(), "B.xlsx")


def test_running_out_of_memory_is_not_called_damage(read, monkeypatch):
    def fail(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr(np, "loadtxt", fail)
    with pytest.raises(MemoryError, match=r"B\.CSV: memory ran out"):
        read(CLEAN)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".txt"])
def test_labels_are_written_as_text_and_read_back(tmp_path, suffix):
    labels = ("=SUM(A1)", 'the "top", left', "-x")
    write_matrix(path := tmp_path / f"X{suffix}", B, labels)
    assert '"\'=SUM(A1)"' in path.read_text() and '"\'-x"' in path.read_text()
    table, _ = read_table(path, "X")
    assert (table.values.tolist(), table.rows, table.columns) == (B.tolist(), labels, labels)


def delimited(delimiter, header=False, index=False):
    def form(cells):
        names = [f"x{i}" for i in range(len(cells))]
        rows = [[name, *row] if index else row for name, row in zip(names, cells, strict=True)]
        return "".join(delimiter.join(row) + "\n" for row in [[""] * index + names] * header + rows)

    return form


FORMS = [
    *(delimited(mark, header, index) for mark in ",\t |" for header in (False, True) for index in (False, True)),
    lambda cells: delimited(";")(cells).replace(".", ","),
    lambda cells: "Damping, as measured\n# in N s/m\n" + delimited(",")(cells),
    lambda cells: "B = [" + ";\n".join(map(" ".join, cells)) + "];",
    lambda cells: json.dumps(cells).replace('"', ""),
    lambda cells: (
        f"%%MatrixMarket matrix array real general\n{len(cells)} {len(cells)}\n"
        + "".join(f"{cell}\n" for column in zip(*cells, strict=True) for cell in column)
    ),
]
DAMAGE = [
    "",
    "NA",
    "#REF!",
    "#N/A",
    "-",
    "–1.5",
    "(2.5)",
    "1/2",
    "1.5x",
    "1.2.3",
    "5%",
    "$3",
    "?",
    "1e",
    "--1",
    "x",
    "#1",
]
MATRICES = st.integers(2, 6).flatmap(lambda n: arrays(float, (n, n), elements=st.floats(-1e30, 1e30)))
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=300, suppress_health_check=HealthCheck)


def spelled(M):
    return [[f"{entry:.16e}" for entry in row] for row in M]


@SEEDED
@given(M=MATRICES, form=st.sampled_from(FORMS))
def test_a_matrix_in_any_form_reads_back_the_same(read, M, form):
    np.testing.assert_array_equal(read(form(spelled(M))), M)


@SEEDED
@given(M=MATRICES, form=st.sampled_from(FORMS), place=st.integers(0, 35), damage=st.sampled_from(DAMAGE))
def test_one_damaged_cell_gives_an_error(read, M, form, place, damage):
    cells = spelled(M)
    row, column = divmod(place % M.size, len(M))
    cells[row][column] = damage
    with pytest.raises(ValueError, match=r"B\.CSV"):
        read(form(cells))
