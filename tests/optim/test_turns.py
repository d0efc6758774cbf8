"""A loss of None rests a player, and a dict at the end of the losses comes back."""

import copy
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from games import ADAM, EVERY, ONE_EVALUATION, TinyGan, close, flat, leaf, same
from torch import nn
from torch.nn.functional import softplus

import torch_minmax as tm

every = pytest.mark.parametrize("make", EVERY.values(), ids=EVERY)
# The generator alone at first, then two critic steps to one of its own, and a regulariser step.
SCHEDULE = "GG" + "DDG" * 2 + "R" + "DDG"


def turn(gan, which):
    if which == "G":
        return softplus(-gan.D(gan.G(gan.noise))).mean(), None
    if which == "R":  # it does not reach the last bias
        real = gan.real.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(gan.D(real).sum(), real, create_graph=True)
        return None, gradient.square().sum()
    fake = gan.G(gan.noise).detach()
    return None, softplus(gan.D(fake)).mean() + softplus(-gan.D(gan.real)).mean()


@pytest.mark.parametrize("form", ["closure", "backward", "stale gradients", "compiled"])
def test_gda_with_adam_equals_the_two_adam_loop(form):
    gan, reference = (TinyGan(middle=lambda: nn.BatchNorm1d(2, eps=0.1)) for _ in range(2))
    base = partial(ADAM, eps=1e-3, weight_decay=0.1)
    opt = tm.GDA(gan.groups(), 0.05, base)
    plain = [base(network.parameters(), lr=0.05) for network in (reference.G, reference.D)]

    def compiled(which):
        def losses(real, noise):
            return turn(SimpleNamespace(G=gan.G, D=gan.D, real=real, noise=noise), which)

        return tm.compile_losses(losses, gan.G, gan.D, backend="eager").closure(gan.real, gan.noise)

    closures = {x: compiled(x) if form == "compiled" else partial(turn, gan, x) for x in "GDR"}
    for which in SCHEDULE:
        player = int(which != "G")
        plain[player].zero_grad()
        turn(reference, which)[player].backward()
        plain[player].step()
        if form in ("closure", "compiled"):
            assert opt.step(closures[which])[1 - player] is None
            continue
        (opt if form == "backward" else (gan.G, gan.D)[player]).zero_grad()
        opt.backward(*turn(gan, which))
        opt.step()
    close(gan.state_dict(), reference.state_dict())


@every
def test_a_resting_player_keeps_everything_and_the_others_play_on(make):
    def start():
        x, y, w = leaf(0.5, -1.0), leaf(0.7), leaf(0.2, 0.1)
        return x, y, w, lambda: (x @ x + y @ x[:1] + w @ x, y @ y - y @ x[:1], w @ w - w @ x)

    x, y, w, losses = start()
    opt = make(tm.players(x, y, w))
    opt.step(losses)
    own = lambda: copy.deepcopy((w, opt.state.get(w), opt.state.get("method", {}).get(2)))  # noqa: E731
    before, seen = own(), []
    w.register_hook(seen.append)
    opt.step(lambda: (*losses()[:2], None))
    assert same(own(), before) and not seen

    x, y, w, losses = start()
    a, b, _, pair = start()
    opt, smaller = make(tm.players(x, y, w)), make(tm.players(a, b))
    for _ in range(3):
        opt.step(lambda: (*losses()[:2], None))
        smaller.step(lambda: pair()[:2])
    close(flat(x, y), flat(a, b))
    assert opt.stats["field_norm"] == pytest.approx(smaller.stats["field_norm"])


def play(opt, x, y, turns, how):
    """Each step of the game ``xy``, with the players named in ``turns``."""
    for names in turns:
        losses = lambda names=names: tuple(  # noqa: E731
            sign * x @ y if name in names else None for name, sign in (("x", 1), ("y", -1))
        )
        if how == "frozen":
            x.requires_grad_("x" in names), y.requires_grad_("y" in names)
        opt.step(losses if how == "rests" else lambda: x @ y)
        yield names


TURNS = ["y", "y", "xy", "x", "y", "y", "xy", "xy", "y", "x"]
sitting_out = pytest.mark.parametrize("how", ["rests", "frozen"])


@sitting_out
@pytest.mark.parametrize("base", [None, torch.optim.SGD])
def test_optimism_uses_each_players_own_last_gradient(how, base):
    x, y, point, last = leaf(1.0), leaf(1.0), {"x": 1.0, "y": 1.0}, {}
    for names in play(tm.OptimisticGradient(tm.players(x, y), 0.1, base), x, y, TURNS, how):
        field = {"x": point["y"], "y": -point["x"]}
        for name in names:
            point[name] -= 0.1 * (2 * field[name] - last.get(name, field[name]))
            last[name] = field[name]
        assert [x.item(), y.item()] == pytest.approx([*point.values()], abs=1e-12)


@sitting_out
def test_lookahead_counts_each_players_own_steps(how):
    x, y, point = leaf(1.0), leaf(1.0), {"x": 1.0, "y": 1.0}
    slow, steps = dict(point), {"x": 0, "y": 0}
    for names in play(tm.Lookahead(tm.GDA(tm.players(x, y), 0.1), 3), x, y, TURNS, how):
        field = {"x": point["y"], "y": -point["x"]}
        for name in names:
            point[name] -= 0.1 * field[name]
            steps[name] += 1
            if steps[name] % 3 == 0:
                point[name] = slow[name] = (slow[name] + point[name]) / 2
        assert [x.item(), y.item()] == pytest.approx([*point.values()], abs=1e-12)


@sitting_out
def test_an_average_is_over_each_players_own_steps(how):
    x, y, seen = leaf(1.0), leaf(1.0), {"x": [], "y": []}
    opt = tm.DualExtrapolation(tm.players(x, y), 0.1)
    for names in play(opt, x, y, TURNS, how):
        for name in names:
            seen[name].append({"x": x, "y": y}[name].item())
    y.requires_grad_()
    expected = [sum(values) / len(values) for values in seen.values()]
    assert [each.item() for each in opt.iterate("average")] == pytest.approx(expected)


@every
def test_resuming_in_the_middle_of_a_schedule_is_exact(make):
    gan, resumed, saved = TinyGan(), TinyGan(), None
    opt = make(gan.groups())
    for which in "DBGDB":
        other = make(resumed.groups())
        if saved:
            other.load_state_dict(saved)
        for each, game in ((opt, gan), (other, resumed)):
            each.step(game if which == "B" else partial(turn, game, which))
        saved = other.state_dict()
    assert torch.equal(flat(resumed), flat(gan))


@pytest.mark.parametrize("make", ONE_EVALUATION.values(), ids=ONE_EVALUATION)
def test_accumulated_turns_move_whoever_had_one(make):
    gan = TinyGan()
    opt, (z, field, _) = make(gan.groups()), gan.dense()
    opt.backward(*turn(gan, "G"))
    opt.backward(*turn(gan, "D"))
    opt.step()
    assert flat(gan).ne(z).all() and opt.stats["field_norm"] == pytest.approx(field.norm().item())


def test_turns_that_make_no_sense_are_refused():
    gan, turns = TinyGan(), iter("DG")
    opt, z = tm.ExtraGradient(gan.groups(), 0.1), flat(gan)
    with pytest.raises(RuntimeError, match="decide on turns"):
        opt.step(lambda: turn(gan, next(turns)))
    with pytest.raises(ValueError, match="every loss is None"):
        opt.step(lambda: (None, None, {}))
    assert torch.equal(flat(gan), z)


@every
@pytest.mark.parametrize("zero_sum", [True, False])
def test_extra_outputs_are_the_first_evaluations_and_detached(make, zero_sum):
    gan, reference = TinyGan(zero_sum), TinyGan(zero_sum)
    fake, bias = gan.G(gan.noise).detach(), flat(gan.G[0].bias)

    def closure():
        extras = {"fakes": [gan.G(gan.noise)], "note": "text", "bias": gan.G[0].bias}
        return (gan(), extras) if zero_sum else (*gan(), extras)

    *losses, extras = make(gan.groups()).step(closure)
    expected = make(reference.groups()).step(reference)
    assert same(losses, [expected] if zero_sum else expected) and same(flat(gan), flat(reference))
    assert same(extras, {"fakes": [fake], "note": "text", "bias": bias})
    assert not extras["fakes"][0].requires_grad


def test_the_logger_writes_the_scalars_among_them(tmp_path):
    x, y = leaf(3.0), leaf(4.0)
    opt = tm.GDA(tm.players(x, y), 0.1)
    extras = {"accuracy": 0.5, "score": x.sum(), "fakes": torch.ones(2), "note": "text"}
    with tm.TensorBoardLogger(opt, tmp_path) as logger:
        for rests, tag in (([None], "loss/player_1"), ([], "loss/value")):
            written = logger.log(opt.step(lambda rests=rests: (*rests, x @ y, extras)))
            ours = {name for name in written if name.startswith(("loss", "extra"))}
            assert ours == {tag, "extra/accuracy", "extra/score"} and written["extra/score"] == 3


def test_two_critics_may_step_without_the_generator_that_couples_them():
    G, first, second = (nn.Linear(1, 1) for _ in range(3))
    opt, start = tm.ConsensusOpt(tm.players(G, first, second), 0.1, 1.0), flat(first, second)
    opt.step(lambda: (None, first(torch.ones(1)), second(torch.ones(1))))
    close(flat(first, second), start - 0.1, 1e-6)


@pytest.mark.parametrize("every", [2, 3])
def test_a_player_whose_turns_miss_the_corrected_steps_is_corrected_all_the_same(every):
    gan, corrected = TinyGan(), ""
    opt = tm.ConsensusOpt(gan.groups(), 0.01, 0.1, every=every)
    for which in "DG" * 30:
        opt.step(partial(turn, gan, which))
        corrected += which * opt.stats["hvps"]
    assert min(map(corrected.count, "DG")) >= 30 // (2 * every + 1)
