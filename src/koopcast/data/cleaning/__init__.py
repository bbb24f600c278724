"""Rules that mend or set aside bad readings. They see only the rows that they are given."""
