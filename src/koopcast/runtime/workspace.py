"""Where a run logs, and where it keeps finished work so that it can resume."""

import hashlib
import json
import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import safetensors.torch
import torch

from koopcast.config import Config
from koopcast.runtime.engines import map_on_engine
from koopcast.runtime.files import replacing
from koopcast.version import __version__

_WORK_FORMAT = 5  # raise this when the format of kept work changes, so that an upgraded koopcast starts afresh
# Only these keys change a result. Others, such as the engine, may differ when a run resumes.
_DECISIVE_KEYS = (
    "model",
    "cleaning",
    "trainer",
    "horizon",
    "days",
    "history",
    "seed",
    "quantiles",
    "paths",
    "sums",
    "periods",
    "chunk",
    "shard",
    "backtest",
)


class Serialised(NamedTuple):
    """A result as plain JSON and tensors, which can be stored or sent without pickling code."""

    facts: dict[str, Any]
    tensors: dict[str, torch.Tensor]

    def to_bytes(self) -> bytes:
        facts = torch.frombuffer(bytearray(json.dumps(self.facts).encode()), dtype=torch.uint8)
        return safetensors.torch.save(self.tensors | {"": facts})

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        tensors = safetensors.torch.load(content)
        return cls(json.loads(tensors.pop("").numpy().tobytes()), tensors)


def log_folder(out: Path, config: Config) -> Path:
    return out.absolute() / (config["logger"] or {}).get("_folder_", "tensorboard")


def logs_to_mlflow(config: Config) -> bool:
    return "mlflow" in (config["logger"] or {}).get("_target_", "").casefold()


@dataclass(frozen=True)
class Workspace:
    log_dir: Path | None = None
    progress_dir: Path | None = None

    def for_run(self, config: Config, data_digest: str) -> Self:
        """A workspace named after the settings and the data, so that only an identical run reuses its work."""
        if self.progress_dir is None:
            return self
        described = [__version__, _WORK_FORMAT, [config[key] for key in _DECISIVE_KEYS], data_digest]
        return self.within(hashlib.sha256(json.dumps(described, default=str).encode()).hexdigest()[:16])

    def within(self, name: str, logs: bool = True) -> Self:
        """A workspace that keeps its work in the subfolder `name`. With `logs=False` it writes no logs."""
        return replace(
            self, log_dir=self.log_dir if logs else None, progress_dir=self.progress_dir and self.progress_dir / name
        )

    def each(
        self, label: str, work: Callable[..., Serialised], pieces: Iterable[Any], count: int, *shared: Any
    ) -> Iterator[Serialised]:
        """`work(piece, *shared)` for each piece, on the engine. Pieces that an earlier run finished are read back."""
        files = [self.progress_dir and self.progress_dir / f"{label}-{number}.safetensors" for number in range(count)]
        finished = [bool(file and file.exists()) for file in files]
        waiting = (piece for piece, done in zip(pieces, finished, strict=True) if not done)
        fresh = map_on_engine(label, work, waiting, *shared, count=finished.count(False))
        for file, done in zip(files, finished, strict=True):
            result = Serialised.from_bytes(file.read_bytes()) if file and done else next(fresh)
            if file and not done:
                with replacing(file) as stream:
                    stream.write(result.to_bytes())
            yield result
        next(fresh, None)  # runs the generator to its end, which closes the progress display

    def clear(self) -> None:
        if self.progress_dir is not None:
            shutil.rmtree(self.progress_dir, ignore_errors=True)
