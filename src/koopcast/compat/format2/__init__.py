"""Support for the second release, which saved models in format 2.

In: a format-2 manifest with its tensors. Out: the same in format 3. Read `migration.py` first.
"""
