"""What people put around a table: totals, notes, a sheet of prose, and a Markdown fence."""

import numpy as np
import pytest

from qme_xp._files.read import read_table

B = np.array([[4, -1, 0], [-1, 5, -2], [0, -1, 6]])
TOTALS = ",x,y,z,{0}\nx,4,-1,0,3\ny,-1,5,-2,2\nz,0,-1,6,5\n{0},3,3,4,10\n"
READ = {
    "totals": TOTALS.format("Total"),
    "totals with a blank corner": TOTALS.format("Total").replace(",10", ","),
    "totals with no corner": TOTALS.format("Total").replace(",10", ""),
    "totals first": ",Sum,x,y,z\nSum,10,3,3,4\nx,3,4,-1,0\ny,2,-1,5,-2\nz,5,0,-1,6\n",
    "totals above and to the right": ",x,y,z,Row total\n**Total**,3,3,4,10\nx,4,-1,0,3\ny,-1,5,-2,2\nz,0,-1,6,5\n",
    "totals under a header alone": "x,y,z,Total\n4,-1,0,3\n-1,5,-2,2\n0,-1,6,5\n3,3,4,10\n",
    "notes that are not all words": ",x,y,z,Notes\nx,4,-1,0,-\ny,-1,5,-2,2024-01-03\nz,0,-1,6,checked\n",
    "notes beside a counting index": ",0,1,2,Notes\n0,4,-1,0,fixed\n1,-1,5,-2,\n2,0,-1,6,free\n",
    "notes in Markdown": "| |x|y|z|Notes|\n|-|-|-|-|-|\n|x|4|-1|0|fixed|\n|y|-1|5|-2| |\n|z|0|-1|6|free|\n",
    "fence in a list": "- Damping:\n\n    ```\n    4,-1,0\n    -1,5,-2\n    0,-1,6\n    ```\n",
    "notes": ",x,y,z,Notes\nx,4,-1,0,fixed end\ny,-1,5,-2,\nz,0,-1,6,see drawing 12\n",
    "notes with no corner": "x,y,z,Notes\nx,4,-1,0,fixed\ny,-1,5,-2,middle\nz,0,-1,6,free\n",
    "notes with no header": "x,4,-1,0,fixed\ny,-1,5,-2\nz,0,-1,6\n",
    "fence": "```\n4 -1 0\n-1 5 -2\n0 -1 6\n```\n",
    "fence in prose": "# Damping\n\nFrom test 3:\n\n```csv\n4,-1,0\n-1,5,-2\n0,-1,6\n```\n\nIn N s/m.\n",
    "fenced brackets": "```matlab\nB = [4 -1 0; -1 5 -2; 0 -1 6];\n```\n",
    "fenced table": "```\n| |x|y|z|\n|---|---|---|---|\n|x|4|-1|0|\n|y|-1|5|-2|\n|z|0|-1|6|\n```\n",
}


def read(tmp_path, content):
    (tmp_path / "B.txt").write_text(content)
    table, _ = read_table(tmp_path / "B.txt", "B")
    return table.values


def with_totals(M, form=".6g"):
    M = np.c_[M, M.sum(axis=1)]
    return "\n".join(",".join(f"{x:{form}}" for x in row) for row in np.r_[M, [M.sum(axis=0)]])


@pytest.mark.parametrize("name", READ)
def test_the_matrix_is_found(name, tmp_path):
    assert np.array_equal(read(tmp_path, READ[name]), B)


@pytest.mark.parametrize(
    "content", [TOTALS.format("Gesamt"), with_totals(B), with_totals(np.random.default_rng(0).standard_normal((9, 9)))]
)
def test_sums_that_no_label_names_are_refused(content, tmp_path):
    with pytest.raises(ValueError, match="last row and column are the sums of the others"):
        read(tmp_path, content)


@pytest.mark.parametrize("form", [".1f", ".2f", ".3g", ".2e"])
@pytest.mark.parametrize("n", [3, 9])
def test_rounded_sums_are_refused_too(n, form, tmp_path):
    with pytest.raises(ValueError, match="sums of the others"):
        read(tmp_path, with_totals(np.random.default_rng(n).uniform(-9, 9, (n, n)), form))


@pytest.mark.parametrize("content", ["2,1,3\n1,2,3\n3,3,7\n", "2.01,1.01,3.12\n1.01,2.01,3.12\n3.12,3.12,6.31\n"])
def test_entries_that_miss_the_sums_by_more_than_rounding_are_data(content, tmp_path):
    assert read(tmp_path, content).shape == (3, 3)


def test_a_zero_row_and_column_beside_a_generator_are_data(tmp_path):
    assert read(tmp_path, "-1.0,1,0\n1,-1,0\n0,0,0\n").shape == (3, 3)


def test_a_row_outside_the_fence_is_not_dropped(tmp_path):
    with pytest.raises(ValueError, match="line"):
        read(tmp_path, "```\n4\n5\n```\n6\n")


def workbook(path, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("title", "prose"),
    [
        ("Cover", [["Damping of the frame"], ["Version", 2], ["Units are N s/m"], ["Ask the lab for the raw data"]]),
        ("Read me", [["Author", "Ann"], ["Version", 2], ["Year", 2024]]),
        ("README", [[1, "Open the sheet"], [2, "Edit the cells"], [3, "Save it"]]),
    ],
)
def test_a_sheet_of_prose_is_passed_over(title, prose, tmp_path):
    table, name = read_table(workbook(tmp_path / "b.xlsx", **{title: prose, "Data": B.tolist()}), "B")
    assert name == "Data"
    assert np.array_equal(table.values, B)


def test_a_damaged_sheet_is_not(tmp_path):
    with pytest.raises(ValueError, match="it holds Old, New"):
        read_table(workbook(tmp_path / "b.xlsx", Old=B.tolist(), New=[[1, 2], [3, "n/a"]]), "B")
