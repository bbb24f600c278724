"""Stage 1: from files to tables of cells. `sources` lists the formats."""
