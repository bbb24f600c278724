"""Runs a model's three stages through Lightning, and logs them."""
