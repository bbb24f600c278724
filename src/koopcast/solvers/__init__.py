"""Closed-form fits of the predictors' parts. Models call them; forecasting never does."""
