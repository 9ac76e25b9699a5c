"""The factor of a covariance that all regressions share."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from sbi_semple.summaries import covariance_root


@given(st.sampled_from([(), (1,), (3,)]), st.integers(0, 40))
def test_the_root_gives_the_inverse_and_leaves_its_input(batch, size):
    rows = torch.randn(*batch, 20, size).double()
    information, penalties = rows.mT @ rows, torch.rand(size).double() + 0.1
    root = covariance_root(information, penalties)
    assert torch.equal(information, rows.mT @ rows)
    torch.testing.assert_close(root.mT @ root, (information + penalties.diag()).inverse())


def test_a_singular_matrix_in_a_batch_spoils_no_other():
    information = torch.stack([4 * torch.eye(3), torch.ones(3, 3)]).double()
    regular, singular = covariance_root(information, torch.zeros(3).double())
    torch.testing.assert_close(regular, torch.eye(3).double() / 2)
    assert singular.isfinite().all()
