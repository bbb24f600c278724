"""DMD in delay coordinates, unforced or kicked by a forcing model (Dylewsky et al., 2022)."""

from koopcast.models.former_targets import former_names_in

__getattr__ = former_names_in(__name__)
