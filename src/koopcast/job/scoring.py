"""`koopcast score`, for a job of any size."""

from pathlib import Path

from koopcast.config import Config
from koopcast.evaluation.live import LiveEvaluation
from koopcast.fleet.outcomes import NeedsOneProcessError
from koopcast.fleet.scores import FleetScores
from koopcast.job.live_record import score_in_one_process
from koopcast.job.sharded.dispatch import cannot_be_divided
from koopcast.job.sharded.scoring import score_by_shard
from koopcast.job.store.store import Store


def score_job(config: Config, out: Path) -> LiveEvaluation | FleetScores:
    """Scores the record, and writes `out/score`. It changes nothing in the store, so a run may go on beside it."""
    if (store := Store(out)).fleet is None:
        return score_in_one_process(config, store)
    try:
        return score_by_shard(config, store)
    except NeedsOneProcessError as reason:
        raise cannot_be_divided(reason) from None
