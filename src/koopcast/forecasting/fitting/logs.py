"""What a finished fit writes to its logger."""

from lightning.pytorch.loggers import Logger, TensorBoardLogger

from koopcast.config import Config, flattened
from koopcast.data.load_data import LoadData
from koopcast.forecasting.fitted_chunk import FittedChunk
from koopcast.forecasting.past_forecasts import PastForecasts
from koopcast.forecasting.plots import held_out_figure


def log_fit(logger: Logger, config: Config, chunk: FittedChunk, load: LoadData) -> None:
    """Hyperparameters, held-out scores, and a figure of the held-out forecasts."""
    past_forecasts = PastForecasts.of(load, chunk.held_out.rows(load), chunk.held_out.forecast)
    scores = {"validation/wape": past_forecasts.wape(), "validation/wape_last_week": past_forecasts.naive_wape()}
    chosen = flattened({key: config[key] for key in ("model", "horizon", "history", "seed")})
    settings = {key: value if isinstance(value, int | float) else str(value) for key, value in chosen}
    if isinstance(logger, TensorBoardLogger):
        logger.log_hyperparams(settings, scores)
        logger.experiment.add_figure("validation/forecast", held_out_figure(load, past_forecasts), close=False)
    else:
        logger.log_hyperparams(settings)
        logger.log_metrics(scores)
    logger.finalize("success")
