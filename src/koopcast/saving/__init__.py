"""Writes a fitted model to a folder, and opens such a folder again.

In: a `FittedModel` with its recent load. Out: `model.json` and a tensor file; or the reverse. Read `storage.py` first.

Anyone can edit a saved model and recompute its checksum, so opening one trusts nothing in it:

1. `compat/migrations.py` brings an older manifest up to the present format.
2. `manifest.py` lists what a manifest may hold, and checks it against itself and against the tensors' shapes.
   `saved_settings.py` has the part of that list for settings, and `schema.py` applies the list.
3. `predictors.py` builds each predictor within the memory that its tensors justify, and tries a forecast with it.
4. If the model is fitted again, `refitting.py` refuses settings that could run foreign code or read a file.
"""
