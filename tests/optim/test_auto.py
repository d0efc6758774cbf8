"""``auto``. The contract, fault and distributed suites run over it too, from ``games.py``."""

import math
from functools import partial

import pytest
import torch
from games import TinyGan, close, flat, leaf
from torch import nn
from torch.optim import SGD, Adam, AdamW, RMSprop

import torch_minmax as tm

BRAKED = [tm.ConsensusOpt, tm.ExtraGradient, tm.SecondOrderPerseus]
four = pytest.mark.parametrize("method", [tm.HGD, *BRAKED])
BASE = ("betas", "optimism", "anneal_after", "rotate_positions", "eps")


def trained(build, steps=5):
    opt = build(gan := TinyGan())
    for _ in range(steps):
        opt.step(gan)
    return flat(gan)


@four
def test_it_takes_what_players_takes_or_its_result(method):
    expected = trained(lambda gan: method.auto(gan.G, gan.D))
    for build in (
        lambda gan: method.auto(gan.G.parameters(), [*gan.D.parameters()]),
        lambda gan: method.auto(gan.groups()),
        lambda gan: method.auto(*gan.groups()),
    ):
        assert torch.equal(trained(build), expected)


@four
def test_every_choice_can_be_written_out(method):
    opt = method.auto(TinyGan().groups())
    own = {k: x for k, x in opt.defaults.items() if k in (*opt._shared, *opt._group_settings)}
    base = partial(tm.OptimisticSOAP, **{name: opt.defaults[name] for name in BASE})
    by_hand = trained(lambda gan: method(gan.groups(), base=base, **own))
    assert type(opt) is method and torch.equal(by_hand, trained(lambda x: method.auto(x.groups())))


@pytest.mark.parametrize("weight", ["gamma", "ratio"])
def test_gamma_or_ratio_replaces_the_damping(weight):
    gan = TinyGan()
    opt = tm.ConsensusOpt.auto(gan.G, gan.D, base=SGD, lr=0.5, **{weight: 0.3})
    z, field, jacobian = gan.dense()
    correction = 0.3 * jacobian.T @ field
    if weight == "ratio":
        correction *= 0.3 * field.norm() / correction.norm()
    opt.step(gan)
    close(flat(gan), z - 0.5 * 0.02 * (field + correction))


@four
def test_a_partial_and_a_group_keep_what_they_set(method):
    first, second = TinyGan().groups()
    base = partial(tm.OptimisticSOAP, betas=(0.1, 0.2))
    one, other = method.auto([first, {**second, "lr": 0.5}], base=base, lr=0.25).param_groups
    assert (one["lr"], other["lr"], one["betas"], one["anneal_after"]) == (
        0.25,
        0.5,
        (0.1, 0.2),
        None,
    )


@pytest.mark.parametrize("normalised", [0, 1])
@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("norm", [nn.BatchNorm2d, partial(nn.GroupNorm, 1)])
def test_positions_are_rotated_unless_the_discriminator_normalises(normalised, bias, norm):
    networks = [nn.Sequential(nn.Conv2d(2, 3, 2, bias=bias)) for _ in range(2)]
    networks[normalised].append(norm(3))
    for given in (
        networks,
        [x.parameters() for x in networks],
        [x.named_parameters() for x in networks],
        [{"params": x.parameters(), "maximize": i == 1} for i, x in enumerate(networks)],
    ):
        groups = tm.ConsensusOpt.auto(*given).param_groups
        assert [group["rotate_positions"] for group in groups] == [not normalised] * 2


@four
@pytest.mark.parametrize("base", [tm.OptimisticSOAP, AdamW])
def test_it_takes_pairs_and_its_bases_arguments(method, base):
    def by_groups(gan):
        first, second = gan.groups()
        groups = first | {"weight_decay": 0.0}, second | {"lr": 0.02, "weight_decay": 0.3}
        return method.auto(groups, lr=0.01, base=partial(base, betas=(0.1, 0.8)))

    given = {"lr": (0.01, 0.02), "betas": (0.1, 0.8), "weight_decay": (0.0, 0.3), "base": base}
    assert torch.equal(trained(lambda gan: method.auto(gan.G, gan.D, **given)), trained(by_groups))


@four
def test_a_list_of_modules_is_one_player(method):
    as_list = trained(lambda gan: method.auto([*gan.G], gan.D))
    assert torch.equal(as_list, trained(lambda gan: method.auto(gan.G, gan.D)))


@pytest.mark.parametrize("method", BRAKED)
@pytest.mark.parametrize(
    "base",
    [tm.OptimisticSOAP, *(pytest.param(x, marks=pytest.mark.slow) for x in (Adam, RMSprop, SGD))],
)
def test_the_last_iterate_converges_on_a_bilinear_game_with_no_schedule(method, base):
    x, y, norms = leaf(0.1), leaf(0.1), []
    opt = method.auto(x, y, base=base)
    for _ in range(800 if base is tm.OptimisticSOAP else 3000):
        opt.step(lambda: 3 * x @ y)
        norms.append(opt.stats["field_norm"])
    assert max(norms[-100:]) < 1e-2 * max(norms)


@four
@pytest.mark.parametrize("base", [Adam, AdamW])
def test_it_takes_over_from_two_adams(method, base):
    gan = TinyGan()
    old = [base(x.parameters(), 2e-4, (0.5, 0.999)) for x in (gan.G, gan.D)]
    sum(gan()).backward()
    for each in old:
        each.step()
    with pytest.raises(ValueError, match=f"pass base={base.__name__}"):
        method.auto(gan.G, gan.D).take_over(*old)
    opt, weight = method.auto(gan.G, gan.D, base=base), gan.D[0].weight
    opt.take_over(*old)
    assert torch.equal(opt.state[weight]["exp_avg"], old[1].state[weight]["exp_avg"])
    opt.step(gan)
    assert opt.state[weight]["step"] > 1 and opt.param_groups[0]["lr"] == 2e-4


@four
def test_a_loaded_state_keeps_its_own_numbers(method):
    def resumed(gan):
        opt = method.auto(gan.groups())
        opt.load_state_dict(method.auto(gan.groups(), **other).state_dict())
        opt.add_param_group({"params": [leaf(1.0)], "player": 0})
        return opt

    other = {"lr": 0.1} | ({} if method is tm.HGD else {"brake": None})
    assert torch.equal(trained(resumed), trained(lambda gan: method.auto(gan.groups(), **other)))


@pytest.mark.parametrize("method", [tm.HGD, tm.ConsensusOpt])
def test_a_scaler_and_accumulation_change_nothing_and_an_overflow_is_forgotten(method):
    gan, scaler = TinyGan(), torch.amp.GradScaler("cpu")
    opt = method.auto(gan.G, gan.D, base=Adam)
    for factor in (1, 1, math.inf, 1, 1, 1):
        opt.zero_grad()
        for _ in range(2):
            opt.backward(*(factor * x for x in gan()), weight=1 / 2, scaler=scaler)
        scaler.step(opt)
        scaler.update()
    close(flat(gan), trained(lambda x: method.auto(x.G, x.D, base=Adam)))


@four
@pytest.mark.parametrize("base", [torch.optim.NAdam, lambda params, lr: Adam(params, lr), "Adam"])
def test_another_base_is_refused_with_the_remedy(method, base):
    with pytest.raises(TypeError, match=r"give SGD, Adam, .*lr=\.\.\., base="):
        method.auto(TinyGan().groups(), base=base)


@four
def test_wrong_calls(method):
    gan = TinyGan()
    for arguments in ((), (gan.G,), (gan.G, gan.D, 1e-3), (gan.groups(), 1e-3)):
        with pytest.raises(TypeError, match=r"auto\(G, D, lr="):
            method.auto(*arguments)
    with pytest.raises(TypeError, match="no argument 'beta'"):
        method.auto(gan.G, gan.D, beta=0.5)
    with pytest.raises(ValueError, match="one for each of the 2 players"):
        method.auto(gan.G, gan.D, lr=(0.1, 0.2, 0.3))


def test_an_encoder_and_a_decoder_given_as_two_players_are_told_to_join():
    x, y, z = leaf(1.0), leaf(1.0), leaf(1.0)
    with pytest.raises(ValueError, match=r"nn\.ModuleList"):
        tm.ExtraGradient.auto(x, y, z).step(lambda: (x * y @ z, -x * y @ z))
