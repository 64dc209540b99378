"""Every section of the campaign. Those with the longest tasks come first, so that the processes finish together."""

from . import (
    banded,
    defaults,
    dual,
    few_roots,
    leads,
    linear,
    models,
    options,
    precision,
    queues,
    roots,
    structured,
    vibration,
)

_ALL = (
    defaults.JIT,
    defaults.JAX,
    queues.SLOPES,
    linear.GRADIENTS,
    linear.TRACED_STEIN,
    banded.PLAIN,
    banded.SOLVE_BANDED,
    structured.STRUCTURED,
    vibration.VIBRATION,
    roots.ROOTS,
    few_roots.FEW_ROOTS,
    options.NAMED,
    options.AUTOMATIC,
    options.WARM,
    leads.LEADS,
    queues.QUEUES,
    dual.DUAL,
    precision.EXTRA,
    precision.ENTRYWISE,
    models.MODELS,
    linear.STEIN,
    defaults.BATCH,
    defaults.ALONE,
)
SECTIONS = {section.name: section for section in _ALL}
