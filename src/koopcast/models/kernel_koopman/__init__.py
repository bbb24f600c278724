"""Kernel Koopman modes for clusters of series (Tavasoli et al., 2023)."""
