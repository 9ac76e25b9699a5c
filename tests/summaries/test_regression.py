"""A ridge regression's held-out predictions know nothing of their own rows."""

import torch

from sbi_semple.summaries import Ridge


def centred(values):
    return values - values.mean(0)


def test_held_out_predictions_are_those_of_fits_to_all_other_rows():
    features = torch.randn(20, 12)
    targets = centred(features[:, :2] + 0.5 * torch.randn(20, 2))
    ridge = Ridge(features, torch.zeros(12, dtype=torch.long))
    _, held_out, penalties = ridge.fit(targets, steps=1)
    for row in range(20):
        x, y = (each[torch.arange(20) != row].double() for each in (ridge.values, targets))
        gram = centred(x).T @ centred(x) + penalties * torch.eye(12)
        weights = torch.linalg.solve(gram, centred(x).T @ y)
        exact = y.mean(0) + (ridge.values[row] - x.mean(0)) @ weights
        torch.testing.assert_close(held_out[row], exact.float(), atol=1e-3, rtol=0)


def test_more_features_than_rows_do_not_predict_noise():
    for _ in range(50):
        targets = centred(torch.randn(30, 2))
        ridge = Ridge(torch.randn(30, 100), torch.arange(100) // 50)
        errors = targets - ridge.fit(targets, steps=40)[1]
        # Choosing two penalties by these same rows explains little.
        assert errors.square().sum() > 0.4 * targets.square().sum()
