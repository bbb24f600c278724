"""Kernel Koopman modes for clusters of series (Tavasoli et al., 2023)."""

from koopcast.models.former_targets import former_names_in

__getattr__ = former_names_in(__name__)
