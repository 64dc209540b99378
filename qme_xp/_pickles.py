"""A pickle names the module of each class and function. Those of earlier releases lead to where these are now."""

import sys

_TO_THE_PACKAGE = """
_assess _certify _solution _equation _equation.results _methods
_api _api.assess _api.banded _api.certify _api.plot _api.roots _api.solve _api.stein _api.structure
"""
_TO_A_MODULE = {
    "_driver": "_solvent.methods.base",
    "_methods.loop": "_solvent.methods.base",
    "_equation.structure": "_solvent.structure",
    "_linalg.memory": "_batch.memory",
}


def keep_old_paths() -> None:
    for old in _TO_THE_PACKAGE.split():
        sys.modules[f"qme_xp.{old}"] = sys.modules["qme_xp"]
    for old, new in _TO_A_MODULE.items():
        sys.modules[f"qme_xp.{old}"] = sys.modules[f"qme_xp.{new}"]
