"""Run the sections of `tests/campaign` at full size: python -m bench.campaign."""
