"""Our SOAP against ``pytorch_optimizer``'s."""

import pytest
import pytorch_optimizer
import torch
from games import close

from torch_minmax.recipes.gans.soap import SOAP


@pytest.mark.parametrize("betas", [(0.0, 0.99), (0.9, 0.95)])
@pytest.mark.parametrize(
    ("shape", "theirs", "layout"),
    [
        ((5,), (5,), torch.contiguous_format),
        ((4, 4), (4, 4), torch.contiguous_format),
        ((4, 9), (4, 9), torch.contiguous_format),  # one side is too long to rotate
        ((3, 5, 2, 2), (3, 5, 4), torch.contiguous_format),
        ((3, 5, 2, 2), (3, 5, 4), torch.channels_last),
    ],
)
def test_the_steps_are_the_packages(shape, theirs, layout, betas):
    ours = torch.randn(shape, dtype=torch.float64).to(memory_format=layout).requires_grad_()
    other = ours.detach().reshape(theirs).clone().requires_grad_()
    shared = {"lr": 0.1, "betas": betas}
    optimizers = (
        SOAP([ours], **shared, factor_decay=0.9, factor_every=1, basis_every=3, max_side=8),
        pytorch_optimizer.SOAP(
            [other],
            **shared,
            shampoo_beta=0.9,
            weight_decay=0.0,
            precondition_frequency=3,
            max_precondition_dim=8,
        ),
    )
    start = ours.detach().clone()
    for _ in range(10):
        ours.grad = torch.randn_like(ours)
        other.grad = ours.grad.reshape(theirs).clone()
        for each in optimizers:
            each.step()
    close(ours.reshape(theirs), other, 1e-4)  # theirs takes its QR in float32
    assert (ours - start).abs().max() > 0.1
