"""Backtests and comparisons, and in `analysis` the tables that explain a model."""
