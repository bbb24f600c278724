"""Moving averages and gap filling along the last dimension. They use only the past, and NaN marks a gap."""

from collections.abc import Sequence

import torch
from torch import Tensor

_DAILY_PERSISTENCE = 0.6  # about the share of a deviation that is still there a day later
_FORGOTTEN_HALF_LIVES = 100  # weights stop falling at this age, because subnormal floats are slow


def fast_fft_size(least: int) -> int:
    """The smallest size 2^k or 3 * 2^k that is at least `least`. An FFT of another size can be many times slower."""
    power = 1 << (least - 1).bit_length()
    return 3 * power // 4 if 3 * power // 4 >= least else power


def exponential_averages(signal: Tensor, half_lives: Sequence[float]) -> Tensor:
    """Exponentially weighted moving averages [..., half-life, time] of a signal [..., time] that has no gaps."""
    steps = signal.shape[-1]
    lives = torch.tensor(half_lives, device=signal.device, dtype=torch.float64)
    weights = 0.5 ** (torch.arange(steps, device=signal.device) / lives[:, None]).clamp(max=_FORGOTTEN_HALF_LIVES)
    size = fast_fft_size(2 * steps)
    spectrum = torch.fft.rfft(signal.double(), size)[..., None, :] * torch.fft.rfft(weights, size)
    return (torch.fft.irfft(spectrum, size)[..., :steps] / weights.cumsum(1)).to(signal.dtype)


def last_known(signal: Tensor) -> tuple[Tensor, Tensor]:
    """The latest known value at each step (0 before the first), and how many steps old it is."""
    steps = torch.arange(signal.shape[-1], device=signal.device)
    latest = torch.where(signal.isnan(), 0, steps).cummax(-1).values
    return signal.nan_to_num().gather(-1, latest), steps - latest


def fill_from_earlier_periods(signal: Tensor, period: int) -> Tensor:
    """Fills each gap with the latest known value that is a whole number of periods earlier, if there is any."""
    steps = signal.shape[-1]
    cycles = torch.nn.functional.pad(signal, (-steps % period, 0), value=torch.nan).unflatten(-1, (-1, period)).mT
    filled = torch.where((~cycles.isnan()).cumsum(-1) > 0, last_known(cycles)[0], torch.nan)
    return filled.mT.flatten(-2)[..., -steps:]


def repeat_through_gaps(load: Tensor, day: int) -> Tensor:
    """Fills each gap from the same time in an earlier week, else on an earlier day, else with the last known value.

    `day` is the number of steps in a day. A gap before the first known value becomes 0.
    """
    if not (has_gaps := load.isnan().any(-1)).any():
        return load
    filled = load.clone()
    filled[has_gaps] = last_known(fill_from_earlier_periods(fill_from_earlier_periods(load[has_gaps], 7 * day), day))[0]
    return filled


def bridge(deviation: Tensor, day: int) -> Tensor:
    """Fills the gaps in a zero-mean signal from its past.

    The filled value is a share of yesterday's value, plus the latest known departure from that estimate. The departure
    fades with a time constant of one day.
    """
    has_gap = deviation.isnan().reshape(-1, deviation.shape[-1]).any(0)
    if not has_gap.any():
        return deviation
    # Often only the horizon is missing. Nothing that is over two days before the first gap matters.
    whole, rest = deviation.tensor_split([max(int(has_gap.int().argmax()) - 2 * day, 0)], -1)
    yesterday = torch.nn.functional.pad(fill_from_earlier_periods(rest, day).nan_to_num(), (day, 0))[..., :-day]
    expected = _DAILY_PERSISTENCE * yesterday
    departure, age = last_known(rest - expected)
    filled = torch.where(rest.isnan(), expected + departure * torch.exp(-age / day), rest.nan_to_num())
    return torch.cat([whole, filled], -1)


def averages_by_day(signal: Tensor, half_lives: Sequence[float]) -> Tensor:
    """Exponential moving averages [half-life, ..., day, time of day] of a signal [..., day, time of day].

    Each starts from the first day's mean. For many short signals, this is much faster than `exponential_averages`.
    """
    days, day = signal.shape[-2:]
    lives = signal.new_tensor(half_lives)[:, None, None]

    def decay(ages: Tensor) -> Tensor:
        return 0.5 ** (ages / lives).clamp(0, _FORGOTTEN_HALF_LIVES / 4) * (ages >= 0)

    times, dates = (torch.arange(count, device=signal.device) for count in (day, days))
    start = signal[..., :1, :].mean(-1, keepdim=True)
    within_day = (signal - start).reshape(1, -1, day) @ (decay(times - times[:, None]) * (1 - 0.5 ** (1 / lives)))
    at_midnight = within_day[..., -1].unflatten(1, (-1, days)) @ decay(day * (dates - dates[:, None] - 1))
    averages = within_day.addcmul_(at_midnight.flatten(1)[..., None], decay(times[None] + 1))
    return averages.view(-1, *signal.shape).add_(start)
