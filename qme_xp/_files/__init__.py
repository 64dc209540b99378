"""Read and write matrices in the formats that users have them in. Nothing is ever unpickled."""

from .labels import Table, aligned
from .numerals import spelled_for_python
from .read import read_table, read_tables, split_name
from .write import check_matrix_target, check_target, replacing, write_matrix

__all__ = [
    "Table",
    "aligned",
    "check_matrix_target",
    "check_target",
    "read_table",
    "read_tables",
    "replacing",
    "spelled_for_python",
    "split_name",
    "write_matrix",
]
