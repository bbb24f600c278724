"""Calibrated intervals and joint sample paths, learned from forecast errors."""
