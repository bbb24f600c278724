"""Differentiable linear operators, and the numerical routines that the models share.

Signals or snapshots come in as tensors. Eigenvalues, modes, coefficients and forecasts go out as tensors. A snapshot is
the state of a system at one time step. Read `dmd.py` first: it defines `Spectrum`, the result of a dynamic mode
decomposition (DMD).

- The public operators are in `delay.py`, `dmd.py`, `optdmd.py`, `delay_dmdc.py`, `online_dmdc.py` and
  `kernel_koopman.py`.
- `harmonics.py` and `tones.py` model the cycles that persist. `transient.py` forecasts the deviations that decay.
- `kernels.py` measures similarity, and `phate.py` uses it to cluster series.
- `filters.py` fills gaps and takes moving averages, and `ridge.py` solves regressions.
"""

from koopcast.operators.delay import DelayBasis
from koopcast.operators.delay_dmdc import DelayDMDc
from koopcast.operators.dmd import ExactDMD, Spectrum
from koopcast.operators.kernel_koopman import KernelKoopman
from koopcast.operators.online_dmdc import OnlineDMDc
from koopcast.operators.optdmd import OptDMD

__all__ = ["DelayBasis", "DelayDMDc", "ExactDMD", "KernelKoopman", "OnlineDMDc", "OptDMD", "Spectrum"]
