"""Seeded problems with known answers. The tests run a slice of each section, and `make campaign` runs them whole.

A section is a function from a seed to results. To add one, write its file and list it in `sections.py`.
"""
