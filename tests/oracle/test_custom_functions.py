"""Hand-written backward passes are right, or reported by name at whichever step they appear."""

import pytest
import torch
from games import EVERY, close, flat, leaf
from torch import nn
from torch.autograd import Function
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

import torch_minmax as tm


class Cube(Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(context, incoming):
        return 3 * context.saved_tensors[0] ** 2 * incoming


class Once(Cube):
    backward = staticmethod(once_differentiable(Cube.backward))


class OnceUnderAutocast(Cube):
    forward = staticmethod(torch.amp.custom_fwd(Cube.forward, device_type="cpu"))
    backward = staticmethod(torch.amp.custom_bwd(Once.backward, device_type="cpu"))


class Native(Cube):
    backward = staticmethod(lambda context, incoming: Cube.backward(context, incoming).detach())


class KeepsAnIntermediate(Function):
    @staticmethod
    def forward(context, x):
        context.slope = 3 * x**2
        return x**3

    backward = staticmethod(lambda context, incoming: context.slope * incoming)


class Reverse(Function):
    forward = staticmethod(lambda context, x: x.view_as(x))
    backward = staticmethod(lambda context, incoming: -incoming)


class ReverseBy(Function):
    forward = staticmethod(lambda context, x, factor: x.clone())
    backward = staticmethod(lambda context, incoming: (-0.5 * incoming, None))


class StraightThrough(Function):
    forward = staticmethod(lambda context, x: x.round())
    backward = staticmethod(lambda context, incoming: incoming)


def hooked(x):
    def flip(gradient):
        return -gradient

    x = x.clone()
    x.register_hook(flip)
    return x


def run(make, operation, first=0, backward=False):
    x, y = leaf(0.7, -1.2), leaf(2.0, 0.3)
    opt = make(tm.players(x, y))
    for step in range(3):

        def closure(step=step):
            return x @ y + (operation(x) @ y if step >= first else 0)

        if backward:
            opt.zero_grad()
            opt.backward(closure())
        opt.step(None if backward else closure)
    return flat(x, y)


def test_a_right_function_is_exact_and_draws_no_warning():
    close(run(EVERY["ConsensusOpt"], Cube.apply), run(EVERY["ConsensusOpt"], lambda x: x**3))


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("first", [0, 2])
@pytest.mark.parametrize("kind", [Native, KeepsAnIntermediate, Reverse, ReverseBy, StraightThrough])
def test_a_wrong_function_is_named(kind, first, backward):
    operation = (lambda x: kind.apply(x, 0.5)) if kind is ReverseBy else kind.apply
    with pytest.warns(tm.GameWarning, match=f"^{kind.__name__} has.*ExtraGradient"):
        run(EVERY["ConsensusOpt"], operation, first, backward)
    run(EVERY["ExtraGradient"], operation)


def test_reversal_by_a_tensor_hook_is_named():
    with pytest.raises(RuntimeError, match="hook flip"):
        run(EVERY["ConsensusOpt"], hooked)
    close(run(EVERY["ExtraGradient"], hooked), run(EVERY["ExtraGradient"], Reverse.apply))


@pytest.mark.parametrize("first", [0, 2])
@pytest.mark.parametrize(
    ("operation", "message"),
    [
        (Once.apply, "Once is only once differentiable"),
        (OnceUnderAutocast.apply, "OnceUnderAutocast is only once"),
        (lambda x: checkpoint(torch.sin, x, use_reentrant=True), "use_reentrant=False"),
    ],
)
def test_refusals(operation, message, first):
    with pytest.raises(RuntimeError, match=message):
        run(EVERY["ConsensusOpt"], operation, first)


def test_a_penalty_needs_two_derivatives_at_first_order_too():
    def penalty(operation):
        return lambda x: torch.autograd.grad(operation(x).sin().sum(), x, create_graph=True)[0]

    with pytest.warns(tm.GameWarning, match="Native"):
        run(EVERY["GDA"], penalty(Native.apply))
    for backward in (False, True):
        with pytest.raises(RuntimeError, match="once differentiable"):
            run(EVERY["GDA"], penalty(Once.apply), backward=backward)


def test_sync_batch_norm_is_refused_by_name():
    """Its kernels need a GPU, so a function of the same name stands in."""

    class SyncBatchNorm(Native):
        pass

    assert nn.modules._functions.SyncBatchNorm.__name__ == SyncBatchNorm.__name__
    with pytest.raises(RuntimeError, match=r"SyncBatchNorm has no second.*GroupNorm"):
        run(EVERY["HGD"], SyncBatchNorm.apply)


def test_an_embedding_that_rescales_its_gradient():
    def embed(x):
        rows = torch.tensor([0, 0])
        return nn.functional.embedding(rows, x[:, None], scale_grad_by_freq=True)[:, 0]

    with pytest.raises(RuntimeError, match="scale_grad_by_freq"):
        run(EVERY["HGD"], embed)


def test_a_modules_backward_hook_is_reported_only_if_it_changes_the_gradient():
    watching, flipping = nn.Tanh(), nn.Tanh()
    watching.register_full_backward_hook(lambda *_: None)
    flipping.register_full_backward_hook(lambda _, gradients, __: (-gradients[0],))
    close(run(EVERY["HGD"], watching), run(EVERY["HGD"], torch.tanh))
    with pytest.raises(RuntimeError, match="module's backward hook"):
        run(EVERY["HGD"], flipping)


@pytest.mark.parametrize("kind", [Once, Native])
def test_a_penalty_does_not_object_to_what_lies_before_its_input(kind):
    def penalised(generator):
        def operation(x):
            fake = generator(x)
            return torch.autograd.grad(fake.sin().sum(), fake, create_graph=True)[0]

        return run(EVERY["ExtraGradient"], operation)

    close(penalised(kind.apply), penalised(lambda x: x**3))
