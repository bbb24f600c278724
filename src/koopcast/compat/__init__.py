"""All the code that exists only for older releases, in a subpackage for each saved-model format.

In: an older saved model. Out: the same model in today's format, with options set so that it gives the forecasts that
it gave. Read `migrations.py` first. `readers.py` chooses how later data is read for such a model.
"""
