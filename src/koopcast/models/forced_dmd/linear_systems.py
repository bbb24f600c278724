"""Linear systems in delay coordinates.

Each system gives a baseline for the load, and a matrix that advances the load's deviation from that baseline.
"""

import torch
from torch import Tensor, nn

from koopcast.data.panel import Panel, Shape, Windows
from koopcast.operators.delay import DelayBasis
from koopcast.operators.filters import bridge, repeat_through_gaps
from koopcast.operators.optdmd import OptDMD
from koopcast.operators.tones import Tones
from koopcast.operators.transient import TransientOperator

# A harmonic's gain is 1 - _NOISE_MARGIN * noise / power. The margin is wide, because a few weeks hold only a few
# spells of weather.
_NOISE_MARGIN = 4
_LEAST_GAIN = 0.05  # no harmonic is removed completely
_UNSHRUNK_DAILY_HARMONICS = 6  # this many harmonics of the day, and the mean, keep a gain of 1
_WEEKEND_GAIN = 0.9  # the difference between weekend and working days is clear, so it needs little shrinking
_WEEKS_PER_HALF_LIFE = 2.9  # 2 / ln 2: a weighted mean is as noisy as a plain mean over this many half-lives
# The baseline has no seasons, so the transient operator's slowest mode must cover them. That mode's variance is at
# least this multiple of the residual variance.
_SLOW_SHARE = 2.0


class DelaySystem(nn.Module):
    """load = baseline + deviation. The state is the deviation's last `delays` steps, and advances by `kick` steps."""

    def __init__(self, shape: Shape, delays: int, kick: int) -> None:
        super().__init__()
        self.shape, self.delays, self.kick = shape, delays, kick
        self.context = delays

    def baseline(self, windows: Windows, first: int, stop: int) -> Tensor:
        """The baseline [series, origin, time], at steps `first` to `stop` from each origin."""
        raise NotImplementedError

    def matrix(self) -> Tensor:
        """A [series, delay, entry], where (delay vector @ A) is the newest entries of the vector `kick` steps later.

        If A gives fewer than `delays` entries, the older entries are shifted over from the earlier vector.
        """
        raise NotImplementedError

    def frequencies(self) -> Tensor:
        """The frequencies [series, mode] of the modes that persist, in cycles per day."""
        raise NotImplementedError

    def filled(self, deviation: Tensor) -> Tensor:
        """`deviation` with its gaps filled."""
        return bridge(deviation, self.shape.day)


class FreeModes(DelaySystem):
    """As published: optDMD on the leading principal component trajectories, at whatever frequencies fit best."""

    def __init__(self, shape: Shape, delays: int, kick: int, rank: int, window: int, eigenvalues: str) -> None:
        super().__init__(shape, delays, kick)
        self.window, self.solver = window, OptDMD(rank, eigenvalues)
        self.mean: Tensor = nn.Buffer(torch.zeros(shape.series))
        self.angles: Tensor = nn.Buffer(torch.zeros(shape.series, rank))
        self.trajectories = nn.Parameter(torch.zeros(shape.series, delays, rank))
        self.operator = nn.Parameter(torch.zeros(shape.series, rank, rank))

    @torch.no_grad()
    def fit(self, panel: Panel) -> None:
        load = repeat_through_gaps(panel.load, panel.day)[:, -(self.window + self.delays - 1) :].double()
        self.mean = load.mean(1).float()
        for parameter in (self.angles, self.trajectories, self.operator):
            parameter.zero_()
        for row, signal in enumerate(load - load.mean(1, keepdim=True)):
            basis = DelayBasis(self.delays, self.operator.shape[-1]).fit(signal)
            coordinates = basis(signal)
            if coordinates[:-1].abs().max() > 1e-6:  # a constant series keeps a zero operator
                spectrum = self.solver(coordinates).well_conditioned()
                rank = coordinates.shape[-1]
                self.trajectories[row, :, :rank] = basis.trajectories
                self.operator[row, :rank, :rank] = spectrum.matrix()
                self.angles[row, : len(spectrum.eigenvalues)] = spectrum.eigenvalues.angle()

    def baseline(self, windows: Windows, first: int, stop: int) -> Tensor:
        return self.mean[windows.series, None, None].expand(-1, len(windows.origins), stop - first)

    def matrix(self) -> Tensor:
        return self.trajectories @ torch.linalg.matrix_power(self.operator.mT, self.kick) @ self.trajectories.mT

    def frequencies(self) -> Tensor:
        return self.angles.clamp(min=0).double() * self.shape.day / (2 * torch.pi)

    def filled(self, deviation: Tensor) -> Tensor:
        return repeat_through_gaps(deviation, self.shape.day)


class ShiftSystem(DelaySystem):
    """A system that shifts the delay vector, so that only the newest `kick` entries need a forecast.

    If `persistent` is true, the transient operator forecasts those entries. Otherwise their forecast is zero, which
    puts the load on its baseline.
    """

    def __init__(self, shape: Shape, delays: int, kick: int, persistent: bool) -> None:
        super().__init__(shape, delays, kick)
        self.persistent = persistent
        self.transient = TransientOperator(shape.series, shape.day, delays, kick)

    def matrix(self) -> Tensor:
        return self.transient.basis @ self.transient.matrix() * self.persistent


class CalendarModes(ShiftSystem):
    """Modes held at the harmonics of the week, plus any strong period that optDMD finds between them.

    The harmonics' amplitudes are estimated again before each origin, with recent weeks counting most. `gains` shrinks
    each harmonic: the less it stands out from the noise at nearby frequencies, the more it is shrunk.
    """

    def __init__(self, shape: Shape, delays: int, kick: int, persistent: bool, window: int, half_life: int) -> None:
        super().__init__(shape, delays, kick, persistent)
        self.window, self.half_life, self.week = window, half_life, 7 * shape.day
        self.context = max(window, delays)
        self.tones = Tones(shape.series)
        self.gains = nn.Parameter(torch.ones(shape.series, self.week // 2 + 1))

    @torch.no_grad()
    def fit(self, panel: Panel) -> None:
        steps = min(self.window, panel.steps)
        latest = Windows.at(panel, [panel.steps], 1)
        self.tones.weights.zero_()
        self.gains.fill_(1)

        def deviation() -> Tensor:
            return (latest.past(steps) - self.baseline(latest, -steps, 0))[:, 0]

        # Look for tones in what the daily harmonics leave. They are every seventh harmonic of the week.
        self.gains.copy_(torch.arange(self.gains.shape[1]) % 7 == 0)
        self.tones.fit(deviation(), panel.first_step + panel.steps - steps, panel.day)
        self.gains.fill_(1)

        # Estimate each harmonic's noise from the deviations around the unshrunk weekly profile.
        effective_weeks = max(min(steps / self.week, _WEEKS_PER_HALF_LIFE * self.half_life / self.week), 1.5)
        whole_weeks = nn.functional.pad(self.filled(deviation()), (-steps % self.week, 0)).unflatten(1, (-1, self.week))
        scatter = torch.fft.rfft(whole_weeks).abs().square().sum(1) / max(steps / self.week - 1, 0.3)
        noise = nn.functional.avg_pool1d(scatter, 3, 1, 1, count_include_pad=False) / effective_weeks
        power = torch.fft.rfft(self._weekend_and_rest(latest)[1][:, 0]).abs().square()
        self.gains.copy_((1 - _NOISE_MARGIN * noise / (power + 1e-12)).clamp(min=_LEAST_GAIN))
        self.gains[:, : 7 * _UNSHRUNK_DAILY_HARMONICS + 1 : 7] = 1
        self.transient.fit(self.filled(deviation()), _SLOW_SHARE)

    def baseline(self, windows: Windows, first: int, stop: int) -> Tensor:
        weekend, rest = self._weekend_and_rest(windows)
        profile = _WEEKEND_GAIN * weekend + torch.fft.irfft(torch.fft.rfft(rest) * self.gains[windows.series, None])
        tones = self.tones(windows.panel.first_step, windows.panel.steps)
        return profile.gather(2, self._steps_of_week(windows, first, stop)) + windows.gather(tones, first, stop)

    def frequencies(self) -> Tensor:
        harmonics = torch.arange(1, min(self.week // 2, 7 * 24 + 1), dtype=torch.float64) / 7
        return torch.cat([harmonics.expand(self.shape.series, -1), self.tones.frequencies * self.shape.day], dim=1)

    def _weekend_and_rest(self, windows: Windows) -> tuple[Tensor, Tensor]:
        """The weekly profile in two parts: the contrast between weekend and working days, and the rest.

        The contrast is spread over many weak harmonics, so it is taken out before the harmonics are shrunk.
        """
        calendar, profile = windows.panel.calendar, self._profile(windows).unflatten(2, (7, -1))
        is_weekend = torch.zeros_like(calendar.weekend[:, :7]).scatter(
            1, calendar.days.floor().long() % 7, calendar.weekend
        )
        is_weekend = is_weekend[windows.panel.place[windows.series]].to(profile.dtype)
        contrast = nn.functional.normalize(is_weekend - is_weekend.mean(1, keepdim=True), dim=1)[:, None, :, None]
        weekend = contrast * (contrast * profile).sum(2, keepdim=True)
        return weekend.flatten(2), (profile - weekend).flatten(2)

    def _profile(self, windows: Windows) -> Tensor:
        """The weighted mean load, without tones, at each step of the local week: [series, origin, step].

        A step with no readings takes the mean of the same time on the other days.
        """
        panel = windows.panel
        past = windows.gather(panel.load - self.tones(panel.first_step, panel.steps), -self.window, 0, torch.nan)
        age_in_weeks = torch.arange(self.window, device=past.device).flip(0) // self.week
        weight = 0.5 ** (age_in_weeks * self.week / self.half_life)
        weight = weight.to(past.dtype) * ~past.isnan()
        slots = self._steps_of_week(windows, -self.window, 0)
        total, count = (
            past.new_zeros(*past.shape[:2], self.week).scatter_add(2, slots, values).unflatten(2, (7, -1))
            for values in (past.nan_to_num() * weight, weight)
        )
        daily = total.sum(2, keepdim=True) / count.sum(2, keepdim=True).clamp(min=1e-9)
        return torch.where(count > 0, total / count.clamp(min=1e-9), daily).flatten(2)

    def _steps_of_week(self, windows: Windows, first: int, stop: int) -> Tensor:
        """The position in the local week of steps `first` to `stop` from each origin: [series, origin, time]."""
        # The 1e-3 keeps a rounding error from moving a time into the step before.
        local_steps = (windows.panel.calendar.days * self.shape.day + 1e-3).floor().long()
        slots = (local_steps % self.week)[windows.panel.place]
        return windows.gather(slots, first, stop, fill=0)
