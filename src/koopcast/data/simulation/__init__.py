"""Invented load, and invented changes to real load: what a small corpus lacks, for pretraining.

The numbers in these files are ranges to draw from. They are meant to be wide, and none is fitted to any data.
"""
