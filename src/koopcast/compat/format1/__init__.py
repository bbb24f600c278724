"""Support for the first release, which saved models in format 1.

In: a format-1 manifest with its tensors. Out: the same in format 2. Read `migration.py` first. `predictor.py` is that
release's default model, `reading.py` its way of reading a table, and `targets.py` the import paths of its models.
"""
