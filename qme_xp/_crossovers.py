"""The sizes from which each fast path is taken. docs/benchmarks.md has what each one gains, and on what hardware."""

# Structure
DETECTION_MIN_ENTRIES = 32 * 32  # with fewer entries in the batch, looking for structure costs more than it can save
CHOLESKY_MIN_ORDER = 32  # below this Cholesky factors save less than the test of symmetry costs
BLOCKS_MAX_RANK = 1.3  # with ranks of A and C that add up to more than this many times n, full matrices are cheaper
BAND_MIN_ORDER = 400  # below this the dense solve is the quicker one
BAND_MAX_ENTRIES = 24  # and so it is with more nonzero entries than this in an average row of A, B and C together
BAND_SHARE = 8  # the band is the cheaper way while X's bandwidth is below n over this
BAND_GROWTH = 8  # and X's bandwidth is seldom less than this many times the coefficients'
WIDEST_BAND = 512  # beyond this the windows are large dense problems themselves
CONTACTS_MIN_ORDER = 16  # below this a lead's full equation costs no more than the calls that reduce it

# Rank compression
COMPRESSION_MIN_ORDER = 96  # below this a step costs little more than its calls
STACKED_COMPRESSION_MIN_ORDER = 16  # unless a stack shares them. Below this a sketch has no room to show a rank
STACKED_COMPRESSION_MIN_ENTRIES = 2**15  # of such a stack

# The error bound
FROBENIUS_MAX_ORDER = 128  # up to here Frobenius norms are sharp enough, and far quicker than estimates of 2-norms
SINGLE_MAX_STEPS = 13  # more doublings mean a gap below 1e-3, which the rounding of single precision can close
SINGLE_SUMS_MIN_ORDER = 256  # from here a correction in single precision saves more than an attempt can waste
TERMS_IN_TURN_MIN_ORDER = 256  # below this the memory of a compiled exact product matters less than its kernels
GUARD_MIN_ORDER = 96  # from here an inverse can decay into subnormal numbers

# Work on the host
SCHUR_MIN_ORDER = 16  # below this QZ is as quick as the Schur form of the inverted pencil
SCHUR_MAX_ORDER = 1400  # at which that Schur form takes as long as QZ does at its limit
QZ_MAX_ORDER = 800  # above this QZ takes many minutes, so it starts only when asked for by name
MODES_QZ_MAX_ORDER = 100  # above this all roots are a quicker way to the modes than two ordered Schur forms
ROOTS_BY_SOLVENTS_MIN_ORDER = 40  # below this the eigenvalues of the companion matrix are the quicker way
ARNOLDI_MIN_ORDER = 50  # below this all roots cost no more than a few
DENSE_ARNOLDI_MIN_ORDER = 300  # the same, for coefficients that are dense already
SEPARATE_LU_MIN_ORDER = 48  # from here a sweep factors each frequency alone, as NumPy keeps no factors of a stack
REDUCTION_MIN_ORDER = 48  # below this an LU for each frequency of a sweep costs less than the products with the modes
REDUCTION_MIN_FREQUENCIES = 400  # and so it does with fewer frequencies than this, as the modes cost about 200 LUs
ELIMINATION_BLOCK = 48  # the order below which halving an M-matrix costs more in calls than its products save
