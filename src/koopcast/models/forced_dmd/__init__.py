"""The `dmd` and `forced_dmd` models (Dylewsky et al., 2022): a linear system in delay coordinates, and its forcing.

The forecast advances one interval at a time. A kick is the forcing over one interval: the part of the load that the
linear system misses. Windows of scaled load come in, and point forecasts [series, origin, lead] go out.

Read `predictor.py` first. `linear_systems.py` holds the systems that it can advance. `kicked_model.py` fits a system
and its forcing, and `model.py` turns the config's settings into a choice of system.
"""
