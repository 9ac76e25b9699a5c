import math

import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal

from problems import assert_moments
from sbi_semple.sampling.many import BROAD_SHARE, Mixtures, _resampled, sample_many


@given(st.integers(1, 300), st.integers(1, 300), st.floats(0, 30))
def test_each_particle_is_kept_as_often_as_it_weighs(size, count, spread):
    log_weights = spread * torch.randn(3, size, dtype=torch.float64)
    for kept, weights in zip(_resampled(log_weights, count), log_weights.softmax(1), strict=True):
        assert (kept.bincount(minlength=size) - count * weights).abs().max() < 1 + 1e-9


def test_targets_get_their_modes_weights_and_a_hopeless_one_is_handed_back():
    shares = torch.tensor([0.2, 0.5, 0.9, 0.5]).double()
    sds = torch.tensor([0.3, 0.2, 0.4, 1e-7]).double()

    def targets(index, z):
        share, sd = shares[index, None], sds[index, None]
        right, left = (Normal(mean, sd).log_prob(z[..., 0]) for mean in (2.0, -2.0))
        return torch.logaddexp(share.log() + right, (1 - share).log() + left)

    weights = torch.tensor([BROAD_SHARE, *[(1 - BROAD_SHARE) / 2] * 2]).double()
    means = torch.tensor([[0.0], [-1.7], [2.4]]).double()
    tril = torch.tensor([3.0, 0.5, 0.5]).double()[:, None, None]
    start = Mixtures(*(torch.stack([part] * 4) for part in (weights.log(), means, tril)))
    draws, _, served = sample_many(targets, start, 4000)
    assert served.tolist() == [True, True, True, False]
    for own, share, sd in zip(draws[:3], shares, sds, strict=False):
        assert_moments((own > 0).double(), share, math.sqrt(share * (1 - share)), 4000)
        assert_moments(own.abs(), 2.0, sd, 4000)
