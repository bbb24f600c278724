"""Stage 4: from timed readings to values on one regular grid."""
