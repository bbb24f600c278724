"""Checks on new weather and new readings."""
