"""Linear algebra on stacks of matrices that knows nothing of the quadratic equation."""

from .compression import LOW_RANK_MIN_ORDER, Collapse, is_worth_watching
from .conditions import Complaints, Condition, first_flagged, holds, place, quote
from .dtypes import (
    EPS,
    entry_bytes,
    epsilon,
    is_complex,
    is_single,
    real_dtype,
    real_part,
    smallest_normal,
    to_complex,
    to_double,
    to_single,
)
from .equilibration import (
    Shifts,
    exponents,
    heaviest_matching,
    least_squares_shifts,
    levelling,
    no_shifts,
    shifted,
    unit_columns,
)
from .exact import FULL_GAIN, Doubled, compensated_sum, exact_product, exact_square, exact_terms, slicing
from .m_matrix import (
    differentiable_inverse,
    sign_condition,
    sum_rounding,
    triplet_inverse,
    unpivoted_inverse,
    witness,
    witness_condition,
)
from .matrix import (
    Implicit,
    Operator,
    Thin,
    copied,
    dense,
    diagonal,
    is_column,
    off_diagonal,
    stacked_like,
    times,
    times_right,
    transposed,
)
from .patterns import closure, diagonal_blocks, pattern_product
from .pencil import quotient, sylvester, triangular
from .probes import (
    PROBES,
    both_sides,
    host_probes,
    is_hermitian,
    noise,
    probes,
    rows_agree,
    spectral_bound,
    spectral_norm,
)
from .scalars import (
    each,
    first_that_holds,
    goes_on,
    has,
    larger,
    levelling_factor,
    ratio,
    relative,
    scalars,
    smaller,
    unboxed,
)
from .sparse import (
    BandedLU,
    Sparse,
    as_operator,
    as_sparse,
    bandwidth,
    dense_piece,
    first_nonfinite,
    permuted,
    product,
    row_indices,
    row_sums,
)
from .support import Indices, Support, by_columns
