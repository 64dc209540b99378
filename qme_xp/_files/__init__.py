"""Read and write matrices in the formats that users have them in. Nothing is ever unpickled."""

from .read import read_coefficient, read_problem
from .write import check_matrix_target, check_target, replacing, write_matrix

__all__ = ["check_matrix_target", "check_target", "read_coefficient", "read_problem", "replacing", "write_matrix"]
