"""Differentiable linear operators: tensors in, tensors out."""

from koopcast.operators.delay import DelayBasis
from koopcast.operators.dmd import ExactDMD, Spectrum
from koopcast.operators.kernel_koopman import KernelKoopman
from koopcast.operators.online_dmdc import OnlineDMDc
from koopcast.operators.optdmd import OptDMD

__all__ = ["DelayBasis", "ExactDMD", "KernelKoopman", "OnlineDMDc", "OptDMD", "Spectrum"]
