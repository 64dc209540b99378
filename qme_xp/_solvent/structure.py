"""What is known of the coefficients, beyond their values, that makes a solve cheaper."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

from .. import _crossovers as crossovers
from .._linalg import Indices, Support


class Supports(NamedTuple):
    of_A: Support
    of_C: Support


class Columns(NamedTuple):
    """Outside these the columns of A are zero, and those of C and therefore of X."""

    of_A: Indices
    of_X: Indices


@dataclass(frozen=True, repr=False)
class Structure:
    """What holds for every member of a batch, from `structure_of`. It is hashable, and its fields are private."""

    order: int
    is_hermitian: bool = False  # A, B and C are Hermitian, and B may be definite
    is_adjoint: bool = False  # B is so, and C = Aᴴ
    A_equals_C: bool = False
    is_filled: bool = False  # no entry of B is tiny, so no inverse decays into subnormal numbers
    is_sparse: bool = False  # there is one large problem with few nonzero entries
    A_is_diagonal: bool = False
    C_is_diagonal: bool = False
    supports: Supports | None = None  # if A and C have many zero rows or zero columns

    @property
    def is_definite(self) -> bool:
        """Whether B may be factored by Cholesky."""
        return self.is_hermitian or self.is_adjoint

    @property
    def few_columns(self) -> Columns | None:
        if self.supports is None:
            return None
        columns = Columns(of_A=self.supports.of_A.columns, of_X=self.supports.of_C.columns)
        return columns if len(columns.of_A) + len(columns.of_X) <= crossovers.BLOCKS_MAX_RANK * self.order else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of release 0616fec have another name for A = C."""
        vars(self).update({"A_equals_C" if name == "is_twin" else name: value for name, value in state.items()})

    def without_symmetry(self) -> "Structure":
        """What is known for certain."""
        return replace(self, is_hermitian=False, is_adjoint=False) if self.is_definite else self

    def dual(self) -> "Structure":
        supports = None if self.supports is None else Supports(self.supports.of_C, self.supports.of_A)
        return replace(self, A_is_diagonal=self.C_is_diagonal, C_is_diagonal=self.A_is_diagonal, supports=supports)

    def __repr__(self) -> str:
        facts = {
            "Hermitian": self.is_hermitian,
            "B Hermitian and C = Aᴴ": self.is_adjoint and not self.is_hermitian,
            "A = C": self.A_equals_C,
            "A diagonal": self.A_is_diagonal,
            "C diagonal": self.C_is_diagonal,
            "sparse": self.is_sparse,
        }
        parts = [f"n = {self.order}", *(fact for fact, holds in facts.items() if holds)]
        if self.supports is not None:
            for name, support in zip("AC", self.supports, strict=True):
                parts.append(f"{name} in {len(support.rows)} rows and {len(support.columns)} columns")
        return f"Structure({', '.join(parts)})"


AssumptionName = Literal["auto", "general", "hermitian"]
Assumption: TypeAlias = AssumptionName | Structure
