"""What if? Forecasts under changes to the covariates ahead."""

from collections.abc import Iterator, Mapping

from koopcast.config.questions import Scenario, check_scenario_covariates
from koopcast.distribution.distribution import Distribution
from koopcast.prediction.forecast_source import ForecastSource

_WINDOWS_AT_ONCE = 256  # series times scenarios that are forecast together


def scenario_forecasts(source: ForecastSource, scenarios: Mapping[str, Scenario]) -> Iterator[tuple[str, Distribution]]:
    """Each is the forecast that the same changes to the user's files would give, except that no check doubts them."""
    fitted, load, window, inputs = source
    check_scenario_covariates(scenarios, fitted.task.covariates)
    learned, names = fitted.after_learning(inputs), list(scenarios)
    size = max(_WINDOWS_AT_ONCE // len(load.series), 1)
    for batch in (names[first : first + size] for first in range(0, len(names), size)):
        changed = fitted.changed_inputs(inputs, load, window, [scenarios[name] for name in batch])
        yield from zip(batch, learned.forecasts(changed, learning=False), strict=True)
