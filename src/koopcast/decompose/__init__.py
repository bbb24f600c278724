"""Decompositions of one signal, and measures of their parts: arrays in, arrays out."""
