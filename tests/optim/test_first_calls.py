"""What a user of ``torch.optim`` types first works, or gets a message that shows the right call."""

import inspect
import pickle
from functools import partial

import pytest
import torch
from games import TinyGan, flat
from torch import nn
from torch.nn.functional import binary_cross_entropy
from torch.optim import Adam

import torch_minmax as tm
from torch_minmax.methods import METHODS

FOUR = {
    tm.HGD: {},
    tm.ConsensusOpt: {"gamma": 1.0},
    tm.ExtraGradient: {},
    tm.SecondOrderPerseus: {"base": Adam},
}
four = pytest.mark.parametrize("method", FOUR)
G, D = nn.Linear(3, 3), nn.Linear(3, 1)


@pytest.mark.parametrize("method", METHODS.values())
@pytest.mark.parametrize("given", [lambda x: x, nn.Module.parameters, lambda x: [*x.parameters()]])
def test_a_network_in_each_argument(method, given):
    with pytest.raises(TypeError, match=rf"{method.__name__}\(players\(G, D\)"):
        method(given(G), given(D), lr=1e-3)


@four
@pytest.mark.parametrize(
    "params",
    [
        lambda: G,
        lambda: [G, D],
        lambda: (G.parameters(), D.parameters()),
        lambda: [*G.parameters(), *D.parameters()],
        lambda: [{"params": G}, {"params": D}],
        lambda: tm.players([G, D]),
    ],
)
def test_other_ways_to_list_the_networks(method, params):
    with pytest.raises((TypeError, ValueError), match=r"players\(G, D\)"):
        method(params(), lr=1e-3, **FOUR[method])


@four
def test_adams_own_arguments(method):
    with pytest.raises(TypeError, match=r"'betas'.*base=functools\.partial"):
        method(tm.players(G, D), lr=1e-3, betas=(0.5, 0.9), **FOUR[method])


@pytest.mark.parametrize(
    ("method", "meant"), [(tm.SecondOrderPerseus, "lipschitz"), (tm.CubicNewton, "gamma")]
)
def test_a_rate_in_the_place_of_a_constant(method, meant):
    with pytest.raises(TypeError, match=f"is {meant}, and not the rate"):
        method(tm.players(G, D), 2e-4)
    assert method(tm.players(G, D), **{meant: 2e-4}).defaults[meant] == 2e-4


def test_the_dcgan_tutorials_refilled_label():
    label, x = torch.ones(2, 1), torch.randn(2, 3)

    def losses():
        real = binary_cross_entropy(D(x).sigmoid(), label.fill_(1))
        fake = binary_cross_entropy(D(G(x)).sigmoid(), label.fill_(0))
        return binary_cross_entropy(D(G(x)).sigmoid(), label.fill_(1)), real + fake

    with pytest.raises(RuntimeError, match="fill_"):
        tm.ExtraGradient(tm.players(G, D), 0.1).step(losses)


@four
def test_every_argument_shows_and_arrives(method):
    shown = inspect.signature(method).parameters
    assert all(x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL) for x in shown.values())
    build = partial(method, tm.players(G, D), lr=0.1, **FOUR[method])
    for name in ("check_finite", "undo", "distributed"):
        assert [x for x, on in build(**{name: False})._switches.items() if not on] == [name]
    opt = build(clip_norm=2.0, process_group="ours")
    assert opt.param_groups[1]["clip_norm"] == 2 and opt._team.group == "ours"


class OwnPerseus(tm.SecondOrderPerseus):
    def __init__(self, G, D, **options):
        super().__init__(tm.players(G, D), **options)


@pytest.mark.parametrize("options", [{}, {"lr": 0.1, "base": Adam}])
def test_perseus_is_one_class_that_can_be_subclassed(options):
    gan, twin = TinyGan(), TinyGan()
    gan, opt = pickle.loads(pickle.dumps((gan, OwnPerseus(gan.G, gan.D, **options))))
    plain = tm.SecondOrderPerseus(twin.groups(), **options)
    opt.step(gan)
    plain.step(twin)
    assert type(plain) is tm.SecondOrderPerseus and type(opt) is OwnPerseus
    assert torch.equal(flat(gan), flat(twin))
