"""Checks the `cleaning` keys."""

from koopcast.config import Config
from koopcast.errors import KoopcastError, one_of, whole_number

FAULT_RULES = ("absurd", "dropout", "stuck", "doubled_hour", "spike")  # these only turn readings into gaps
PAPER_RULES = ("drop", "interpolate", "same_day", "horizontal", "vertical")  # Yang's, as in cleaning=paper


def check_cleaning(settings: Config) -> None:
    whole_number(settings["same_days"], "cleaning.same_days")
    thresholds = settings["horizontal_threshold"], settings["vertical_threshold"]
    if not all(isinstance(share, int | float) and share > 0 for share in thresholds):
        raise KoopcastError("The cleaning thresholds must be positive numbers, such as 0.15.")
    if not isinstance(settings["rules"], list):
        raise KoopcastError(f"cleaning.rules must be a list, like [absurd,spike], not {settings['rules']}.")
    for name in settings["rules"]:
        one_of(name, "Each of cleaning.rules", (*FAULT_RULES, *PAPER_RULES))
