"""A network that has learned from other load, before it meets the user's."""
