"""Settings: composed by Hydra from the files in `conf`, checked, and built into objects.

In come overrides such as `horizon=2d`. Out comes a `Config`, which is a plain nested dictionary. Read `compose.py`
first. Then `checks.py` refuses bad values, and `building.py` makes the objects that `_target_` keys name.
"""

from koopcast.config.compose import CONFIG_FOLDER, Config, composed, flattened

__all__ = ["CONFIG_FOLDER", "Config", "composed", "flattened"]
