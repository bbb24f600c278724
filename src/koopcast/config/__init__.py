"""Settings: composed by Hydra from the files in `conf`, checked, and built into objects."""

from koopcast.config.compose import CONFIG_FOLDER, Config, composed, flattened

__all__ = ["CONFIG_FOLDER", "Config", "composed", "flattened"]
