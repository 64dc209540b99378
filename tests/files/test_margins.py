"""What people put around a table: totals, notes, a sheet of prose, and a Markdown fence."""

import numpy as np
import pytest

from qme_xp._files.read import read_table

B = np.array([[4, -1, 0], [-1, 5, -2], [0, -1, 6]])
TOTALS = ",x,y,z,{0}\nx,4,-1,0,3\ny,-1,5,-2,2\nz,0,-1,6,5\n{0},3,3,4,10\n"
READ = {
    "totals": TOTALS.format("Total"),
    "totals first": ",Sum,x,y,z\nSum,10,3,3,4\nx,3,4,-1,0\ny,2,-1,5,-2\nz,5,0,-1,6\n",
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


def with_totals(M):
    M = np.c_[M, M.sum(axis=1)]
    return "\n".join(",".join(f"{x:.6g}" for x in row) for row in np.r_[M, [M.sum(axis=0)]])


@pytest.mark.parametrize("name", READ)
def test_the_matrix_is_found(name, tmp_path):
    assert np.array_equal(read(tmp_path, READ[name]), B)


@pytest.mark.parametrize(
    "content", [TOTALS.format("Gesamt"), with_totals(B), with_totals(np.random.default_rng(0).standard_normal((9, 9)))]
)
def test_sums_that_no_label_names_are_refused(content, tmp_path):
    with pytest.raises(ValueError, match="last row and column are the sums of the others"):
        read(tmp_path, content)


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


def test_a_sheet_of_prose_is_passed_over(tmp_path):
    prose = [["Damping of the frame"], ["Version", 2], ["Units are N s/m"], ["Ask the lab for the raw data"]]
    table, name = read_table(workbook(tmp_path / "b.xlsx", **{"Read me": prose, "Data": B.tolist()}), "B")
    assert name == "Data"
    assert np.array_equal(table.values, B)


def test_a_damaged_sheet_is_not(tmp_path):
    with pytest.raises(ValueError, match="it holds Old, New"):
        read_table(workbook(tmp_path / "b.xlsx", Old=B.tolist(), New=[[1, 2], [3, "n/a"]]), "B")
