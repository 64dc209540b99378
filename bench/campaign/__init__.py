"""Count right answers, refusals and wrong successes over problems with known answers: python -m bench.campaign.

A section is a function from a seed to results. To add one, write its file and list it in `sections.py`.
"""

from .problems import draw

__all__ = ["draw"]
