"""Linear algebra on stacks of matrices that knows nothing of the quadratic equation."""

from .arrays import adjoint, arange, eye, full, norm, norm_inf, padded, power_of_two, row_sums, unboxed
from .compression import RankCompression, is_worth_compressing
from .conditions import Complaints, Condition, first_flagged, holds, place, quote
from .control import compiled, goes_on, is_differentiated, is_first_pass, read, uncompiled, with_derivative
from .dtypes import (
    EPS,
    SINGLE_EPS,
    complex_of,
    entry_bytes,
    epsilon,
    flushes,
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
    Scaling,
    exponents,
    heaviest_matching,
    ldexp,
    least_squares_exponents,
    least_squares_scaling,
    matching_scaling,
    no_scaling,
    ruiz_scaling,
    unit_columns,
)
from .exact import (
    FULL_GAIN,
    Doubled,
    Slicing,
    compensated_sum,
    doubled_sum,
    doubled_terms,
    doubled_terms_right,
    exact_product,
    exact_terms,
    exact_terms_in_turn,
    exact_times,
    rounded_entries,
    scaled_terms,
    slicing,
)
from .guard import guarded, unguarded
from .host import dot, linsolve
from .inverse import with_derivative_of_inverse
from .lazy import lazy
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
    LowRank,
    Operator,
    copied,
    dense,
    diagonal,
    is_column,
    off_diagonal,
    stacked_like,
    times,
    times_right,
    transposed,
    without,
)
from .patterns import closure, diagonal_blocks, pattern_product
from .pencil import quotient, sorted_qz, sylvester, triangular
from .probes import (
    PROBES,
    both_sides,
    host_probes,
    is_hermitian,
    noise,
    norm_2,
    probes,
    rows_agree,
    spectral_bound,
    spectral_norm,
)
from .scalars import (
    are_finite,
    balancing_factor,
    each,
    first_that_holds,
    has,
    larger,
    ratio,
    relative,
    scalars,
    smaller,
    widened,
)
from .sparse import (
    BandedLU,
    Sparse,
    as_operator,
    as_sparse,
    bandwidth,
    dense_block,
    first_nonfinite_entry,
    permuted,
    product,
    row_indices,
    sparse_lu,
    sparse_row_sums,
    times_powers,
)
from .spectrum import eigenvalues, spectral_radius
from .squaring import NARROWEST_GAP, Powers, doubling_limit, square_until_small
from .support import Indices, Support, by_columns
