"""Fits a model to load. Only this stage, and the `Model` classes that it runs, need Lightning.

In: a config and `LoadData`. Out: a `FittedModel`.
`history.py` cuts, checks and cleans the load, once. Then read `panel.py`, which splits the series into chunks, and
`chunk.py`, which takes one chunk through the stages of a fit. `pretrain.py` trains the network that fits start from.
"""
