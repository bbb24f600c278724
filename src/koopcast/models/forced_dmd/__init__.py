"""DMD in delay coordinates, unforced or kicked by a forcing model (Dylewsky et al., 2022)."""
