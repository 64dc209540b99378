"""Which rungs to try, cheapest first."""

from .._linalg import LOW_RANK_MIN_ORDER
from .._stein import QZ_MAX_ORDER
from . import strategies as rungs
from .options import Options
from .strategies import Rung
from .structure import Structure

SCHUR_MAX_ORDER = 1400  # at which the Schur form takes as long as QZ does at its limit
_SCHUR_MIN_ORDER = 32  # below this QZ is over at once


def plan(options: Options, structure: Structure, *, is_eager: bool) -> list[Rung]:
    """An eager solve can read values, and so steer by them and turn to the host."""
    if options.precision == "entrywise":
        return [rungs.ENTRYWISE]
    if options.method == "qz":
        return [rungs.QZ]

    control = options.control
    may_use_host = is_eager and options.may_use_host
    may_use_qz = may_use_host and structure.order <= QZ_MAX_ORDER
    chosen = [rungs.MIXED] if options.precision == "mixed" else []

    if options.names_an_iteration:
        chosen.append(rungs.named(options.method))
        if may_use_qz:
            chosen.append(rungs.QZ_AS_JUDGE)
        return chosen

    may_steer = is_eager and options.assume != "general" and not control.is_watched
    if structure.supports is not None and not control.is_watched:
        chosen.append(rungs.BLOCKS)  # the full matrices would have the same iterates, so they are not tried after it
    else:
        if may_steer and (structure.order >= LOW_RANK_MIN_ORDER or options.expects_collapse):
            chosen.append(rungs.LOW_RANK)  # it uses Cholesky factors itself, where it can
        elif structure.is_definite and control.callback is None:
            chosen.append(rungs.CHOLESKY)  # B may turn out indefinite, and a callback is not to see a false start
        chosen.append(rungs.CYCLIC_REDUCTION)
    chosen.append(rungs.RESTART)

    if may_use_host and _SCHUR_MIN_ORDER <= structure.order <= SCHUR_MAX_ORDER:
        chosen.append(rungs.SCHUR)
    if may_use_qz:
        chosen.append(rungs.QZ)
    if may_use_qz and may_steer and options.precision == "standard" and control.max_iter is None:
        chosen.append(rungs.ENTRYWISE_AS_RESCUE)
    return chosen
