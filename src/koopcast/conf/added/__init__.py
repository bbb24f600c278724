"""Choices that were added after a release. A user's own file of the same name wins over these, as it did then."""
