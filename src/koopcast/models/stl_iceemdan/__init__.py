"""A learner for each part of an STL-ICEEMDAN decomposition (Yang)."""
