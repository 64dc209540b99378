"""What becomes of a chain that breaks a rule or fails a check: an eager call raises, and a traced one gives NaN."""

from qme_backends import Array, Backend

from .._batch import Chunk, Fallback, Solution, harmless_unless, nan_unless, succeeded
from .._linalg import first_flagged, full, quote

ADVICE = (
    "to the promised accuracy. The chain's times or probabilities may leave the range of this precision, or hang on "
    "the rounding of its rates. Use double precision, and rates of a moderate size"
)


class Unverified(Exception):
    """A check has failed in a chunk of the batch. The public error speaks of the whole."""

    def __init__(self, what: str, solution: Solution, *, is_whole: bool) -> None:
        super().__init__(what)
        self.what = what
        self.solution = solution
        self.is_whole = is_whole


class Validity:
    """Which members of the batch are still sound. In an eager call all are, or it has raised."""

    def __init__(self, be: Backend, chunk: Chunk, fallback: Fallback) -> None:
        self.be = be
        self.fallback = fallback
        self.is_eager = fallback is Fallback.EAGER
        self.solution: Solution | None = None  # for G, once it has been checked
        self._chunk = chunk
        self.is_valid = full(be, chunk.batch, True, be.xp.bool)
        self.is_open = ~self.is_valid  # those that have failed, and may not be at fault themselves

    def forbid(self, broken: Array, rule: str, name: str, values: Array) -> None:
        """The caller's chain is at fault where `broken`. The message quotes the first such entry of `values`."""
        if not self.is_eager:
            entries = tuple(range(self.is_valid.ndim, broken.ndim))
            is_out_of_range = self.be.xp.any(broken & ~self.be.xp.isfinite(values), axis=entries)
            self.is_open = self.is_open | (self.is_valid & is_out_of_range)
            self.is_valid = self.is_valid & ~self.be.xp.any(broken, axis=entries)
            return
        index = first_flagged(self.be, broken)
        if index is not None:
            raise ValueError(f"{rule}, but {quote(name, self.be.detach(values), index, self._chunk.origin)}")

    def require(self, status: Array, what: str, solution: Solution) -> None:
        """`status` is the check's, for `what`. The error carries the `solution` for G, with that status."""
        success = succeeded(status)
        if not self.is_eager:
            self.keep(success)
            return
        self.solution = solution._replace(status=status, success=success)
        if bool(self.be.xp.any(~success)):
            raise Unverified(what, self.solution, is_whole=self._chunk.is_whole)

    def keep(self, success: Array) -> None:
        """In traced code, give up the other members."""
        self.is_open = self.is_open | (self.is_valid & ~success)
        self.is_valid = self.is_valid & success

    def harmless(self, M: Array, substitute: float = 1.0) -> Array:
        """M, with a constant for the members that have failed, so that their NaN reaches no masked derivative."""
        return M if self.is_eager else harmless_unless(self.be, self.is_valid, M, substitute)

    def result(self, M: Array) -> Array:
        """M, with NaN for the members that have failed."""
        return M if self.is_eager else nan_unless(self.be, self.is_valid, M)
