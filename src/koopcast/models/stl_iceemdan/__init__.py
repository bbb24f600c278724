"""A learner for each part of an STL-ICEEMDAN decomposition (Yang)."""

from koopcast.models.former_targets import former_names_in

__getattr__ = former_names_in(__name__)
