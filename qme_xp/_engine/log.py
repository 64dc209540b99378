"""What an eager solve tells the logger "qme_xp". Unless that is listening, it costs no wait for the device."""

import logging

import numpy as np

from qme_backends import Array, Backend

from .._equation.results import succeeded
from .options import Options

_LOG = logging.getLogger("qme_xp")


def rung_ended(be: Backend, options: Options, name: str, before: Array | None, after: Array) -> None:
    """From the members' statuses, of which there are none `before` the first rung."""
    if not _LOG.isEnabledFor(logging.INFO):
        return
    settled = _successes(be, after) - (0 if before is None else _successes(be, before))
    facts = {"rung": name, "settled": settled, "nested": options.is_nested}
    _LOG.info("%s settled %d", name, settled, extra=facts)


def _successes(be: Backend, status: Array) -> int:
    return int(np.sum(succeeded(be.to_host(status))))
