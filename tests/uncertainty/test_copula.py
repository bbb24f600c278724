import torch

from koopcast.uncertainty.copula import Copula, RandomStreams


def test_a_wider_band_gets_calmer_paths_with_the_same_spread():
    random = torch.Generator().manual_seed(0)
    widths = torch.randn(1, 200, 1, generator=random).mul(0.5).exp().expand(1, 200, 48)
    errors = torch.randn(1, 200, 1, generator=random) + torch.randn(1, 200, 48, generator=random) / widths
    copula = Copula(1, 48)
    copula.fit(errors, widths)

    narrow, wide = (copula(2000, RandomStreams.seeded(0, 0), 48, torch.full((1, 48), size)) for size in (0.7, 2.0))

    assert wide.diff().std() < 0.6 * narrow.diff().std()
    assert abs(narrow.std() - 1) < 0.06 and abs(wide.std() - 1) < 0.06


def test_errors_over_months_do_not_average_out():
    def spread_of_the_mean(days):
        copula = Copula(1, 24 * days)
        copula.fit(torch.randn(1, 30, 24 * days, generator=torch.Generator().manual_seed(0)))
        return copula(400, RandomStreams.seeded(0, 0))[..., -120:].mean(-1).std()

    assert spread_of_the_mean(5) < 0.15 and spread_of_the_mean(60) > 0.3
