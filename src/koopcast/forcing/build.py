"""The forcing models by the names that configs and saved models use."""

from typing import Any

from koopcast.errors import KoopcastError, one_of
from koopcast.forcing.linear import LinearForcing


def build_forcing(settings: dict[str, Any], series: int, inputs: int, modes: int, declared: int) -> LinearForcing:
    options = {key: value for key, value in settings.items() if key != "kind"}
    kind: type[LinearForcing] = LinearForcing
    if one_of(settings["kind"], "forcing.kind", ("linear", "gp")) == "gp":
        from koopcast.forcing.gp import GPForcing

        kind = GPForcing
    try:
        return kind(series, inputs, modes, declared, **options)
    except TypeError as error:
        raise KoopcastError(f"Cannot build the forcing: {error}") from None
