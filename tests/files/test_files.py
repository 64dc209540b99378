"""Matrices as people save them, and files that are broken."""

import gzip
import io
import json
import pickle
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from qme_backends import HOST
from qme_xp._files.read import read_table, read_tables
from qme_xp._files.write import replacing, write_matrix

B = np.array([[4.5, -1.25, 0], [-0.5, 1200, -1], [0, -2, 6]])
CLEAN = "4.5,-1.25,0\n-0.5,1200,-1\n0,-2,6\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
MARKET = "%%MatrixMarket matrix array real general\n% a comment\n3 3\n4.5\n-.5\n0\n-1.25\n1.2D3\n-2\n0\n-1\n+6\n"


def read_coefficient(path, role):
    table, _ = read_table(path, role)
    return table.values


def read_problem(path):
    tables, _ = read_tables(path)
    return [table.values for table in tables]


def labelled(header, labels, body=CLEAN, delimiter=","):
    return header + "".join(
        f"{label}{delimiter}{line}\n" for label, line in zip(labels, body.splitlines(), strict=True)
    )


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, name="B.CSV"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        M = read_coefficient(tmp_path / name, "B")
        return M.toarray() if scipy.sparse.issparse(M) else M

    return save_and_read


def saved(save, *args, **options):
    save(stream := io.BytesIO(), *args, **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("Dämpfung in N·s/m – Prüfstand\n" + GERMAN).encode("cp1252"),
        ("減衰行列\n" + CLEAN).encode("shift_jis"),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,,\n")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", " ", "   ", ";", ", ", "|")),
        *(GERMAN.replace(";", delimiter) for delimiter in (";", "\t", " ")),
        "sep=;\n" + GERMAN.replace("1200", "1.200,0"),
        CLEAN.replace("1200", '"1,200.00"').replace("-", "\u2212"),
        '"4,5","-1,25",0\n"-0,5",1200,-1\n0,-2,6',
        "Damping matrix, 2024\n\n" + CLEAN,
        "Example 1\n" + CLEAN.replace(",", " "),
        "# made by savetxt\n% and MATLAB\n" + CLEAN,
        "x 1,x 2,x 3\n" + CLEAN,
        "0,1,2\n" + CLEAN,
        labelled(",0,1,2\n", "012"),
        labelled("Title,,,\n,,,\nnode,1,2,3\n", "123"),
        labelled(",0,1,2\n", "abc"),
        labelled(",a,b,c\n", [10, 20, 30]),
        labelled("", "012"),
        labelled("", ["left mass", "middle", "right"]),
        labelled('"V1" "V2" "V3"\n', ['"1"', '"2"', '"3"'], CLEAN.replace(",", " "), " "),
        labelled("    0  1  2\n", "012", CLEAN.replace(",", " "), "  "),
        labelled(";0;1;2\n", "012", GERMAN, ";"),
        labelled(",,,\n", [""] * 3),
        MARKET,
    ],
)
def test_text_as_people_save_it(read, content):
    np.testing.assert_array_equal(read(content), B)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("4\n", 4),
        ("0,1,2\n", [0, 1, 2]),
        ("1\n2\n3\n", [1, 2, 3]),
        (",0\n0,1.5\n1,2.5\n", [1.5, 2.5]),
        (",mass\n0,1.5\n1,2.5\n", [1.5, 2.5]),
        ("0\n1.5\n2.5\n", [1.5, 2.5]),
        ("0,1\n1,0\n", [[0, 1], [1, 0]]),
        ("0,1,2\n1,4,5\n2,6,7\n", [[0, 1, 2], [1, 4, 5], [2, 6, 7]]),
        ("1,250;0,500\n2,000;3\n", [[1.25, 0.5], [2, 3]]),
        ("1+2i,-3i\n(1e-1-2j),4 + 0i\n", [[1 + 2j, -3j], [0.1 - 2j, 4]]),
    ],
)
def test_small_and_complex_tables(read, content, expected):
    np.testing.assert_array_equal(read(content), np.array(expected), strict=False)
    assert read(content).shape == np.shape(expected)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("a,b\n", "no rows of numbers"),
        ("1,2,3\n4,5\n7,8,9\n", "line 2 has 2 cells, where other rows have 3"),
        ("1,2\n4,5,6\n7,8,9\n", "line 1 has 2 cells"),
        ("1,2,3\n4,,6\n7,8,9\n", "line 2, column 2: the cell is empty"),
        ("1\t2\t3\n4\t5\t6\n7\t8\t\n", "line 3, column 3: the cell is empty"),
        (",-1,0\n-1,4,-1\n0,-1,4\n", "line 1, column 1: the cell is empty"),
        (",5\n,6\n,7\n,\n1,8\n", "line 1, column 1: the cell is empty"),
        ('mass\n1.5\n""\n2.5\n', "line 3, column 1: the cell is empty"),
        ("#N/A,2\n3,4\n", "line 1, column 1: '#N/A' is not a number"),
        ("1,x\n3,4\n", "line 1, column 2: 'x' is not a number"),
        ("1,2\n3,1_0\n", "line 2, column 2"),
        ("1,2\n3,(4)\n", "line 2, column 2"),
        ("1,2,3\n4,5,6\n", "lines 1 to 2 hold 2 rows of 3"),
        ("1,5;2.5\n3;4\n", "decimal point.*decimal comma"),
        ("1,250\t2\n3\t4\n", "line 1, column 1: .* may mark decimals or thousands"),
        (b"\x00\x01\x02binary stuff", "not text"),
        (MARKET.replace("4.5", "4,5"), "line 4: '4,5'"),
        (MARKET[:-3], "line 3 declares 9 entries, but 8 follow"),
        ("%%MatrixMarket matrix coordinate real general\n%\n2 2 1\n3 1 1.0\n", "line 4"),
        ("%%MatrixMarket matrix coordinate pattern general\n2 2 1\n1 1\n", "no values"),
        ("%%MatrixMarket matrix array real general\n9000000 9000000\n1\n", "GB of memory"),
        ("%%MatrixMarket matrix coordinate real general\n9000000000000 9000000000000 1\n1 1 1\n", "GB of memory"),
    ],
)
def test_broken_text_names_the_file_and_the_place(read, content, words):
    with pytest.raises(ValueError, match=f"B.CSV: .*{words}"):
        read(content)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("B.NPY", saved(np.save, np.asfortranarray(B).astype(">f8"))),
        ("B.npz", saved(np.savez_compressed, B)),
        ("B.npz", saved(np.savez, A=0, B=B)),
        ("B.npz", saved(scipy.sparse.save_npz, scipy.sparse.csr_array(B))),
        ("B.MAT", saved(scipy.io.savemat, {"damping": B}, do_compression=True)),
        ("B.mat", saved(scipy.io.savemat, {"B": scipy.sparse.csc_array(B), "note": "text"})),
        ("B.mat", saved(scipy.io.savemat, {"B": B}, format="4")),
        ("B.MTX", saved(scipy.io.mmwrite, scipy.sparse.coo_array(B)).decode().replace("\n", "\r").encode("utf-16")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_binary_and_sparse_formats(read, name, content):
    np.testing.assert_array_equal(read(content, name), B)


def huge_npy():
    return saved(
        np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    )


def zipped(stream, content):
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("B.npy", content)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("B.npy", saved(np.save, np.array([{}], object)), "pickled objects"),
        ("B.npz", saved(np.savez, B=np.array([{}], object)), "pickled objects"),
        ("B.npy", pickle.dumps(B), "not in NumPy's"),
        ("B.pkl", pickle.dumps(B), "never read"),
        ("B.ods", b"PK", "the sheet as CSV"),
        ("B.npy", saved(np.save, B)[:-8], "(Failed to read all data|cannot reshape)"),
        ("B.npy", saved(np.save, ["text"]), "not numbers"),
        ("B.npy", huge_npy(), "GB of memory"),
        ("B.npz", saved(zipped, huge_npy()), "GB of memory"),
        ("B.npz", saved(np.savez, B)[:100], "damaged"),
        ("B.npz", saved(np.savez, format="csr", shape=[2, 2], data=[1.0], indices=[9], indptr=[0, 1, 1]), "indices"),
        ("B.npz", saved(np.savez, M=B, K=B), "no variable B; it holds M, K"),
        ("B.mat", saved(scipy.io.savemat, {"B": "text"}), "variable B is a char array"),
        ("B.mat", saved(scipy.io.savemat, {"B": np.ones((2, 2, 2))}), "ambiguous"),
        ("B.mat", saved(scipy.io.savemat, {"B": B})[:-20], "cut short"),
        ("B.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM", "damaged|need h5py"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_broken_binary_files_are_named(read, name, content, words):
    with pytest.raises(ValueError, match=f"{name}: .*{words}"):
        read(content, name)


def test_matlab_scalars_and_vectors_are_scalars_and_diagonals(tmp_path):
    scipy.io.savemat(tmp_path / "p.mat", {"A": np.uint8(1), "B": B, "C": np.array([[1], [2], [3]], "int16")})
    assert [np.shape(M) for M in read_problem(tmp_path / "p.mat")] == [(), (3, 3), (3,)]


@pytest.mark.parametrize("form", [np.asarray, lambda M: M * (1 - 2j), scipy.sparse.csr_array])
@pytest.mark.parametrize("suffix", [".npy", ".NPZ", ".mat", ".mtx", ".csv", ".tsv", ".txt"])
def test_what_is_written_is_read_back_to_the_bit(tmp_path, suffix, form):
    X = form(B / 7)
    write_matrix(path := tmp_path / f"X{suffix}", X)
    assert abs(read_coefficient(path, "X") - X).max() == 0
    assert list(tmp_path.iterdir()) == [path]


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "X.npy").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


OCTAVE = (
    "# Created by Octave 9.2.0\n# name: note\n# type: string\n# elements: 1\n# length: 2\nhi\n\n\n# name: B\n# type: "
)
ENTRIES = "".join(f"{i + 1} {j + 1} {B[i, j]}\n" for j, i in np.argwhere(B.T))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "content",
    [
        OCTAVE + "matrix\n# rows: 3\n# columns: 3\n" + CLEAN.replace(",", " "),
        OCTAVE + "sparse matrix\n# nnz: 7\n# rows: 3\n# columns: 3\n" + ENTRIES,
        OCTAVE + "global float matrix\n# ndims: 2\n 3 3\n" + "\n".join(map(str, B.T.ravel())),
        "B = [4.5 -1.25 0; -0.5, 1.2e3, -1 % a comment\n 0 ...\n -2 6];\n",
        str(B),
        str(B + 0j),
        repr(B.astype("float32")),
        json.dumps(B.tolist(), indent=1),
        json.dumps({"A": 1, "B": B.tolist()}),
        labelled(",c,a,b\n", "abc", "0,4.5,-1.25\n-1,-0.5,1200\n6,0,-2\n"),
        labelled(",2,0,1\n", "012", "0,4.5,-1.25\n-1,-0.5,1200\n6,0,-2\n"),
        "b,a,c,node\n-1.25,4.5,0,a\n1200,-0.5,-1,b\n-2,0,6,c\n",
    ],
)
def test_more_text_formats(read, content, encoding, ending):
    data = content.replace("\n", ending).encode(encoding)
    np.testing.assert_array_equal(read(data, "B.mat"), B)
    np.testing.assert_array_equal(read(gzip.compress(data), "B.txt.gz"), B)


def test_octaves_other_types(read):
    sparse = OCTAVE + "sparse complex matrix\n# nnz: 3\n# rows: 3\n# columns: 3\n1 1 (4,1)\n2 2 (5,0)\n3 3 (6,0)\n"
    np.testing.assert_array_equal(read(sparse), np.diag([4 + 1j, 5, 6]))
    np.testing.assert_array_equal(read(OCTAVE + "diagonal matrix\n# rows: 2\n# columns: 2\n4\n5\n"), np.diag([4, 5]))
    np.testing.assert_array_equal(read(OCTAVE + "double_range\n# base, limit, increment\n1 5 2\n"), [1, 3, 5])
    with pytest.raises(ValueError, match="declares 4 numbers, but 3"):
        read(OCTAVE + "matrix\n# rows: 2\n# columns: 2\n1 2\n3\n")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (str(np.ones((99, 99))), "in place of most"),
        ("[1 2; 3]", "differ in length"),
        ("[1 2; 3 4", "closed"),
        (",a,c\na,1,2\nb,3,4\n", "conflict"),
    ],
    ids=range(4),
)
def test_broken_brackets_and_labels(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_a_workbook(read):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active["A1"], sheet = "notes", book.create_sheet("B")
    for row in (
        ["Damping"],
        [],
        [None, "c", "b", "a"],
        *([name, *row[::-1].tolist()] for name, row in zip("abc", B, strict=True)),
    ):
        sheet.append(row)
    np.testing.assert_array_equal(read(saved(book.save), "model.xlsx"), B)


def test_a_version_7_3_file(tmp_path):
    with pytest.importorskip("h5py").File(path := tmp_path / "p.mat", "w", userblock_size=512) as file:
        file["A"], file["B"] = np.array([[(1.0, 2.0)]], [("real", "f8"), ("imag", "f8")]), B.T
        group, M = file.create_group("C"), scipy.sparse.csc_array(B)
        group["data"], group["ir"], group["jc"], group.attrs["MATLAB_sparse"] = M.data, M.indices, M.indptr, 3
        for name in "ABC":
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    a, dense, sparse = read_problem(path)
    assert (a, dense.tolist(), sparse.toarray().tolist()) == (1 + 2j, B.tolist(), B.tolist())


def test_a_compressed_file_that_expands_past_memory(read, monkeypatch):
    monkeypatch.setattr(type(HOST), "free_memory", lambda _: 1e9)
    with pytest.raises(ValueError, match="expanded content needs"):
        read(gzip.compress(b"1 " * 2**22) * 2000, "B.csv.gz")
