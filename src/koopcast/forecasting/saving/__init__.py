"""The saved-model folder, in the present format and the older ones."""
