"""Times our numerical kernels beside their peers, each at its best thread count.

python scripts/benchmarks/kernels.py DATA_FOLDER optdmd ensemble iceemdan
"""

import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from protocols import us_panel
from threadpoolctl import threadpool_limits

import koopcast
from koopcast.operators.delay import DelayBasis
from koopcast.operators.optdmd import OptDMD


def timed(work: Callable[[], object], repeats: int = 1) -> tuple[float, object]:
    """The median time in seconds at whichever thread count is fastest, and the result."""
    medians = []
    for threads in range(1, (os.cpu_count() or 1) + 1):
        torch.set_num_threads(threads)
        seconds = []
        with threadpool_limits(threads):
            for _ in range(repeats):
                began, result = time.perf_counter(), work()
                seconds.append(time.perf_counter() - began)
        medians.append(statistics.median(seconds))
    return min(medians), result


def optdmd(folder: Path) -> None:
    """Eight windows of Duke's 2017 load, each 672 snapshots of 16 principal component trajectories."""
    from pydmd import BOPDMD

    load = us_panel(folder, "grid8")
    spans = torch.tensor(load.values[0, load.row("2017-01-01T00:00Z") :]).unfold(0, 1033, 1033)[:8]
    spans = (spans - spans.mean(1, keepdim=True)) / spans.std(1, keepdim=True)
    windows, steps = DelayBasis(362, 16).fit(spans)(spans).detach(), torch.arange(672)
    totals = np.zeros(2)

    def fitted_peer(window: torch.Tensor) -> BOPDMD:
        return BOPDMD(svd_rank=16, eig_constraints={"imag", "conjugate_pairs"}).fit(window.numpy().T, steps.numpy())

    for window in windows:
        theirs, peer = timed(partial(fitted_peer, window), repeats=3)
        ours, spectrum = timed(lambda window=window: OptDMD(16)(window), repeats=5)
        errors = [
            np.linalg.norm(fit - window.numpy()) / window.norm()
            for fit in (spectrum.at(steps).numpy(), peer.reconstructed_data.T)
        ]
        print(f"optDMD {1e3 * ours:.1f} ms, residual {errors[0]:.4f}; BOPDMD {theirs:.2f} s, residual {errors[1]:.4f}")
        totals += ours, theirs
    batched, _ = timed(lambda: OptDMD(16)(windows), repeats=5)
    print(f"{totals[1] / totals[0]:.0f}x faster one at a time, {totals[1] / batched:.0f}x as a batch")


def ensemble(folder: Path) -> None:
    """forced_dmd's fit and 128 two-week paths for one series, against MSTL's fit and intervals."""
    from statsforecast.models import MSTL

    load = us_panel(folder, "grid8").take([0])
    load = load.rows(0, load.row("2018-06-30T23:00Z"))
    past = load.values[0, load.known_steps - 1344 : load.known_steps]
    forecaster = koopcast.Forecaster("forced_dmd", horizon="14d", history=1033)
    ours, _ = timed(lambda: forecaster.fit(load).predict().paths(128), repeats=7)
    theirs, _ = timed(lambda: MSTL([24, 168]).forecast(past, 336, level=[80]), repeats=7)
    print(f"forced_dmd {ours:.2f} s, MSTL {theirs:.2f} s: {ours / theirs:.2f}x its time")


def iceemdan(folder: Path) -> None:
    """A week of Tetouan, 100 trials. Our time includes the EMD of the noise."""
    from PyEMD import CEEMDAN

    from koopcast.decompose import iceemdan as ours

    signal = koopcast.read(folder / "tetouan_10min.csv.gz", target="zone1").values[0, :1008]
    seeds = iter(range(100))
    compiled, _ = timed(lambda: ours.iceemdan(signal, trials=100, seed=next(seeds)), repeats=7)
    theirs, _ = timed(lambda: CEEMDAN(trials=100, parallel=False)(signal))
    print(f"ICEEMDAN {compiled:.3f} s, CEEMDAN {theirs:.1f} s: {theirs / compiled:.0f}x faster")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[2:]:
        {"optdmd": optdmd, "ensemble": ensemble, "iceemdan": iceemdan}[name](Path(sys.argv[1]))
