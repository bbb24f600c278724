"""From files to `LoadData`, and from that to the windows that models see."""
