"""The steps of `koopcast.read`: table, stamps, columns, clock, grid."""
