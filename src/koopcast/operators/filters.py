"""Causal filters along the last dimension. NaN marks a gap."""

import torch
from torch import Tensor

_DAILY_PERSISTENCE = 0.6  # about the share of a deviation that is still there a day later
_LARGEST_CLOCK_CHANGE = 0.1  # in days


def exponential_average(signal: Tensor, half_life: float) -> Tensor:
    """The exponentially weighted mean of each step and those before it. The signal has no gaps."""
    steps = signal.shape[-1]
    weights = 0.5 ** (torch.arange(steps, device=signal.device, dtype=torch.float64) / half_life)
    spectrum = torch.fft.rfft(signal.double(), 2 * steps) * torch.fft.rfft(weights, 2 * steps)
    return (torch.fft.irfft(spectrum)[..., :steps] / weights.cumsum(0)).to(signal.dtype)


def last_known(signal: Tensor) -> tuple[Tensor, Tensor]:
    """The latest known value at each step (0 before the first), and how many steps old it is."""
    steps = torch.arange(signal.shape[-1], device=signal.device)
    latest = torch.where(signal.isnan(), 0, steps).cummax(-1).values
    return signal.nan_to_num().gather(-1, latest), steps - latest


def last_in_phase(signal: Tensor, period: int) -> Tensor:
    """Gaps filled from the latest known value a whole number of periods back, where there is one."""
    steps = signal.shape[-1]
    cycles = torch.nn.functional.pad(signal, (-steps % period, 0), value=torch.nan).unflatten(-1, (-1, period)).mT
    filled = torch.where((~cycles.isnan()).cumsum(-1) > 0, last_known(cycles)[0], torch.nan)
    return filled.mT.flatten(-2)[..., -steps:]


def repeat_through_gaps(load: Tensor, day: int) -> Tensor:
    """Gaps filled from the week before, else the day before, else the last known value."""
    if not load.isnan().any():
        return load
    return last_known(last_in_phase(last_in_phase(load, 7 * day), day))[0]


def bridge(deviation: Tensor, day: int) -> Tensor:
    """Gaps in a zero-mean signal filled from its past: yesterday's shape, and the latest departure from it, fading."""
    gaps = deviation.isnan()
    if not gaps.any():
        return deviation
    yesterday = torch.nn.functional.pad(last_in_phase(deviation, day).nan_to_num(), (day, 0))[..., :-day]
    expected = _DAILY_PERSISTENCE * yesterday
    departure, age = last_known(deviation - expected)
    return torch.where(gaps, expected + departure * torch.exp(-age / day), deviation.nan_to_num())


def discount_shutdowns(deviation: Tensor, day: int, depth: float) -> Tensor:
    """Fades out falls of well over `depth` below both zero and the last three days: closures, not weather.

    A fall that lasts becomes the median of those days, and is then taken in full.
    """
    earlier = [torch.nn.functional.pad(deviation, (days * day, 0))[..., : -days * day] for days in (1, 2, 3)]
    usual = torch.maximum(
        torch.minimum(earlier[0], earlier[1]), torch.minimum(torch.maximum(earlier[0], earlier[1]), earlier[2])
    )
    fall = (usual.clamp(max=0) - deviation).clamp(min=0)
    return deviation + fall - fall / (1 + (fall / depth) ** 4)


def weekly_pattern(past: Tensor, past_days: Tensor, days_ahead: Tensor, day: int) -> Tensor:
    """For each time ahead, the median of the same local time in the latest weeks; NaN where none is known.

    `past` is [..., time], a whole number of weeks long. The others give the wall clock in days, for it and ahead.
    """
    week, steps = 7 * day, past.shape[-1]
    leads = torch.arange(days_ahead.shape[-1], device=past.device)
    columns = (leads % week)[:, None] + torch.arange(0, steps, week, device=past.device)
    # Across a clock change, the same local time lies an hour off a whole number of weeks.
    slip = (days_ahead[..., None] - past_days[..., columns] + 3.5) % 7 - 3.5
    slip = torch.where(slip.abs() < _LARGEST_CLOCK_CHANGE, slip * day, 0).round().long()
    moved = columns + slip
    values = past.gather(-1, moved.clamp(0, steps - 1).flatten(-2)).view_as(moved)
    return torch.where((moved >= 0) & (moved < steps), values, torch.nan).nanmedian(-1).values
