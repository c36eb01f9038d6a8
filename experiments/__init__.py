"""The classic buffer cache experiments. docs/experiments.md shows how to read them.

Each module has `measure`, which gives rows of data, and `draw`, which plots those rows.
"""
