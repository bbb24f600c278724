"""Builds a forcing model from its settings in a config or a saved model."""

from typing import Any

from koopcast.errors import KoopcastError, one_of
from koopcast.forcing.linear import LinearForcing


def build_forcing(
    settings: dict[str, Any], series: int, inputs: int, modes: int, covariate_inputs: int
) -> LinearForcing:
    """The forcing model that `settings["kind"]` names. The other arguments are those of `LinearForcing`."""
    options = {key: value for key, value in settings.items() if key != "kind"}
    forcing_class: type[LinearForcing] = LinearForcing
    if one_of(settings["kind"], "forcing.kind", ("linear", "gp")) == "gp":
        from koopcast.forcing.gp import GPForcing

        forcing_class = GPForcing
    try:
        return forcing_class(series, inputs, modes, covariate_inputs, **options)
    except TypeError as error:
        raise KoopcastError(f"Cannot build the forcing: {error}") from None
