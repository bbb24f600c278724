"""Upper limits on the sizes in a config. They lie far above real use, and make a typing error fail at once."""

from datetime import timedelta

from koopcast.config import Config, flattened
from koopcast.config.durations import to_steps
from koopcast.errors import KoopcastError

MOST_QUANTILES = 1000
# Each of these tables maps a limit to the keys that have it, separated by spaces.
_COUNTS = {
    64: "pretraining.afresh.layers pretraining.afresh.heads pretraining.afresh.observables",
    4096: "pretraining.afresh.width",
    100_000: "pretraining.epochs pretraining.batches_per_epoch pretraining.batch_size",
    1000: "engine.threads engine.workers engine.retries trainer.devices cleaning.same_days",
    20_000: "forcing.exact_limit",
    1_000_000: "paths chunk shard backtest.origins trainer.max_epochs",
}
_MODEL_COUNTS = {
    200: "layers annual_harmonics",
    2000: "daily_harmonics neighbour_modes near_neighbours rank memory modes order",
    20_000: "hidden eigenfunctions basis neighbours exact_limit clusters forcing_modes state_modes trials",
    1_000_000: "epochs batches_per_epoch batch_size patience examples",
}
_MODEL_STEPS = {
    110_000: "delays kick period block patch extension",  # a year of five-minute steps
    2_000_000: "context window half_life spacing stride",
}
DURATION_KEYS = frozenset(" ".join(_MODEL_STEPS.values()).split())  # the model settings that are durations
MOST_CONTEXT_STEPS = 2 * max(_MODEL_STEPS)  # a predictor's context can be the sum of two such durations
# The config's name for each setting that a predictor calls something else.
_CONFIG_NAMES = {"p": "order", "d": "order", "q": "order", "count": "eigenfunctions"}
# Paths are drawn for a chunk of series at once, and each value takes some tens of bytes of memory.
_MOST_PATH_VALUES_PER_SERIES = 50_000_000
_MOST_PATH_VALUES = 500_000_000


def check_counts(config: Config) -> None:
    for key, value in flattened(config):
        _check_count(key, value, _limit(_COUNTS, key))


def check_model_sizes(model: Config, step: timedelta) -> None:
    """Checks only koopcast's models, because the settings of a user's model may mean anything."""
    if not str(model.get("_target_")).startswith("koopcast."):
        return
    for key, value in flattened(model, "model."):
        name = key.rpartition(".")[2]
        _check_count(key, value, _limit(_MODEL_COUNTS, name))
        if value is not None and (most := _limit(_MODEL_STEPS, name)) and to_steps(value, step, key) > most:
            raise KoopcastError(f"{key}={value} is past the limit of {most:,} steps.")


def check_predictor_sizes(settings: Config, where: str) -> None:
    """Applies the config's limits to a saved predictor's settings, whose durations are already in steps."""
    for key, value in flattened(settings, f"{where}."):
        name = key.rpartition(".")[2]
        most = _limit(_MODEL_COUNTS, _CONFIG_NAMES.get(name, name)) or _limit(_MODEL_STEPS, name)
        _check_count(key, value, most or max(_MODEL_STEPS))


def check_paths(paths: int, horizon: int, series: int) -> None:
    """Refuses more sample paths than fit in memory. `series` is the number of series whose paths are held at once."""
    most = min(_MOST_PATH_VALUES_PER_SERIES, _MOST_PATH_VALUES // series) // horizon
    if paths > most:
        raise KoopcastError(
            f"paths={paths} is past the limit of {most:,} for {horizon:,} steps of {series:,} series at once. "
            "Use fewer paths, a shorter horizon, or a smaller chunk."
        )


def _limit(limits: dict[int, str], key: str) -> int | None:
    return next((most for most, keys in limits.items() if key in keys.split()), None)


def _check_count(key: str, value: object, most: int | None) -> None:
    counts = value if isinstance(value, list) else [value]
    if most and any(isinstance(count, int) and count > most for count in counts):
        raise KoopcastError(f"{key}={value} is past the limit of {most:,}.")
