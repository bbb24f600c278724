"""The public class that runs and scores a job."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from koopcast.config import Config, composed
from koopcast.config.checks import checked_config
from koopcast.config.forecast_keys import refuse_days_with_horizon
from koopcast.config.job_file import job_folder, job_overrides
from koopcast.config.overrides import key_of
from koopcast.data.forecast_request import Issued
from koopcast.job.cycle import run_cycle
from koopcast.job.housekeeping import Run
from koopcast.job.settings import JobSettings

if TYPE_CHECKING:
    from koopcast.evaluation.backtest import Backtest


class Job:
    """A forecast that is made again and again, as ``koopcast run job=FILE`` makes it.

    Parameters
    ----------
    file : str or Path
        A YAML file of the command line's keys, nested. Its relative paths start at its own folder.
    overrides : sequence of str, default=()
        Settings that win over the file's, as on the command line, such as ``["refit=2w"]``.
    config_dir : str or Path, default=None
        A folder of your own configs, with a model's file at ``model/NAME.yaml``.

    Examples
    --------
    >>> job = koopcast.Job("grid.yaml")
    >>> job.run().status
    >>> job.score().metrics["wape"]
    """

    def __init__(
        self, file: str | Path, overrides: Sequence[str] = (), *, config_dir: str | Path | None = None
    ) -> None:
        overrides = [overrides] if isinstance(overrides, str) else overrides
        self._settings = [f"job={Path(file).expanduser().absolute()}", *overrides]
        self._config_dirs = [config_dir] if config_dir else []
        JobSettings.of(self._config())

    def run(self, issued: Issued | None = None) -> Run:
        """Takes in new data, fits if need be, then forecasts, records and publishes.

        Parameters
        ----------
        issued : str or Timestamp, default=None
            The time of issue. Later readings are not used. None for the job's `issued`, or else for now.

        Returns
        -------
        Run
            Its `status` is 0 if all was well, and 3 if something has degraded the forecast. `causes` says what.

        Raises
        ------
        KoopcastError
            If no forecast was issued.
        """
        config = self._config(issued)
        return run_cycle(config, job_folder(config))

    def score(self) -> "Backtest":
        """Scores the issued forecasts whose actuals have come, and writes the folder ``out/score``.

        Returns
        -------
        Backtest
            Its `metrics` is a dict like ``metrics.json``, and its `to_frame()` a table like ``forecasts.csv``.
        """
        from koopcast.evaluation.backtest import Backtest
        from koopcast.job.scoring import score_job

        config = self._config()
        return Backtest(score_job(config, job_folder(config)))

    def _config(self, issued: Issued | None = None) -> Config:
        """The file is read again for each call, so that a program which keeps running sees any change to it."""
        config = composed(self._settings, self._config_dirs)
        refuse_days_with_horizon(
            config["days"], "horizon" in map(key_of, [*job_overrides(self._settings), *self._settings])
        )
        return checked_config(config | ({} if issued is None else {"issued": issued}))
