"""DMD in delay coordinates, unforced or stochastically forced (Dylewsky et al., 2022)."""

from typing import Any

from koopcast.config.durations import Duration
from koopcast.data.panel import Panel
from koopcast.errors import KoopcastError, one_of, whole_number
from koopcast.models.datamodule import WindowDataModule
from koopcast.models.forced_dmd.kicked_model import KickedModel
from koopcast.models.forced_dmd.linear_systems import CalendarModes, FreeModes
from koopcast.models.model import steps


class ForcedDMD(KickedModel):
    """`frequencies="calendar"` holds the modes at the week's harmonics; `"free"` is the published form."""

    def __init__(
        self, frequencies: str, window: Duration, half_life: Duration, rank: int, eigenvalues: str, **kick_settings: Any
    ) -> None:
        super().__init__(**kick_settings)
        self.frequencies = one_of(frequencies, "model.frequencies", ("calendar", "free"))
        self.window, self.half_life = window, half_life
        self.eigenvalues = one_of(eigenvalues, "model.eigenvalues", ("free", "stable", "imaginary"))
        self.unused_settings += ("rank", "eigenvalues") if frequencies == "calendar" else ("half_life",)
        self.rank = whole_number(rank, "model.rank")

    def system_settings(self, data: WindowDataModule) -> dict[str, Any]:
        window = steps(self.window, data, "window")
        if self.frequencies == "calendar":
            half_life = steps(self.half_life, data, "half_life")
            persistent = self.forcing is not None
            return {"kind": "calendar", "window": window, "half_life": half_life, "persistent": persistent}
        needed = steps(self.delays, data, "delays") + self.sizes["memory"] * steps(self.kick, data, "kick") + 4
        if data.train_steps < needed:
            raise KoopcastError(
                f"Too little history: model.delays={self.delays} needs {needed * 3 // 2} steps of it, and there are "
                f"{data.shape.history}. Give more, or use fewer delays."
            )
        return {"kind": "free", "window": window, "rank": self.rank, "eigenvalues": self.eigenvalues}

    def solve_system(self, panel: Panel) -> None:
        assert isinstance(self.predictor.system, CalendarModes | FreeModes)
        self.predictor.system.fit(panel)
