"""An edit to ``param_groups`` takes effect, or is refused with its cause."""

import copy
from functools import partial

import pytest
import torch
from games import ADAM, EVERY, ONE_EVALUATION, TinyGan, close, flat, leaf, same
from torch.optim import SGD, AdamW, RMSprop

import torch_minmax as tm


def started(base=AdamW, **settings):
    x, y = leaf(1.0, 1.0), leaf(1.0, 2.0)
    opt = tm.ConsensusOpt(tm.players(x, y), lr=0.1, gamma=0.1, base=base, **settings)
    opt.step(lambda: x @ y)
    return opt, x, y


@pytest.mark.parametrize(
    ("base", "index", "edit", "cause"),
    [
        (AdamW, 1, {"maximize": False}, "'maximize' marks player 1"),
        (AdamW, 0, {"maximize": True}, "'maximize' marks player 1"),
        (AdamW, 1, {"base": SGD}, "'base' cannot change"),
        (AdamW, 1, {"base": None}, "'base' cannot change"),
        (None, 1, {"base": SGD}, "'base' cannot change"),
        (None, 1, {"weight_decay": 0.1}, "nothing would use"),
        (None, 1, {"momentum": 0.5}, "nothing would use"),
        (RMSprop, 1, {"betas": (0.5, 0.9)}, "nothing would use"),
        (AdamW, 1, {"clipnorm": 1.0}, "write 'clip_norm'"),
        (AdamW, 1, {"constraint": tm.Ball(1.0)}, "no valid form"),
        (AdamW, 1, {"every": 2}, "differ in 'every'"),
        (AdamW, 1, {"sample": "fresh"}, "differ in 'sample'"),
        (AdamW, 1, {"ratio": 0.5}, "gamma and ratio"),
        (AdamW, 1, {"gamma": None}, "gamma is None"),
        (AdamW, 1, {"player": 0}, "one player only"),
        (AdamW, 1, {"player": -1}, "player is -1"),
        (tm.OptimisticSOAP, 1, {"lr": "0.1"}, "lr is"),
    ],
)
def test_a_refused_edit_loses_nothing(base, index, edit, cause):
    (opt, x, y), (twin, u, v) = started(base), started(base)
    before = dict(opt.param_groups[index])
    opt.param_groups[index].update(edit)
    with pytest.raises(ValueError, match=cause):
        opt.step(lambda: x @ y)
    opt.param_groups[index] = before
    opt.step(lambda: x @ y)
    twin.step(lambda: u @ v)
    assert torch.equal(flat(x, y), flat(u, v))


@pytest.mark.parametrize("edit", [{"weight_decay": 0.5}, {"gamma": 2.0}, {"clip_norm": 0.1}])
def test_an_edit_acts_as_it_would_have_from_the_start(edit):
    opt, x, y = started(SGD)
    u, v = (p.detach().clone().requires_grad_() for p in (x, y))
    first, second = tm.players(u, v)
    opt.param_groups[1].update(edit)
    opt.step(lambda: x @ y)
    tm.ConsensusOpt([first, second | edit], 0.1, 0.1, SGD).step(lambda: u @ v)
    assert torch.equal(flat(x, y), flat(u, v))


def test_a_bad_value_in_every_group_is_refused():
    opt, x, y = started()
    for group in opt.param_groups:
        group["sample"] = "new"
    with pytest.raises(ValueError, match="sample is 'new'"):
        opt.step(lambda: x @ y)


def test_groups_and_parameters_that_are_put_in_by_hand():
    opt, x, y = started()
    opt.param_groups.append({"params": [leaf(1.0)]})
    with pytest.raises(ValueError, match="add_param_group"):
        opt.step(lambda: x @ y)
    opt.param_groups.pop()
    opt.param_groups[0]["params"].append(y)
    with pytest.raises(ValueError, match="twice"):
        opt.step(lambda: x @ y)
    opt.param_groups[0]["params"][:] = [extra := leaf(1.0)]
    opt.step(lambda: extra * y.sum())
    assert opt.state[extra]["step"] == 1


@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_removed_group_is_left_out_of_steps_and_saves_and_may_return(place):
    def build():
        x, y = leaf(1.0, 1.0), leaf(1.0, 2.0)
        first, second = tm.players(x, y)
        return x, y, [first, {**second, "base": RMSprop}]

    (x, y, groups), (u, v, others), extra = build(), build(), leaf(1.0)
    groups.insert(place, {"params": [extra], "player": 0, "base": partial(SGD, momentum=0.5)})
    opt, twin = tm.ExtraGradient(groups, 0.1, ADAM), tm.ExtraGradient(others, 0.1, ADAM)
    opt.step(lambda: x @ y + extra.sum())
    removed, left = opt.param_groups.pop(place), extra.item()
    twin.step(lambda: u @ v)
    twin.load_state_dict(opt.state_dict())
    for each, closure in ((opt, lambda: x @ y + extra.sum()), (twin, lambda: u @ v)):
        each.step(closure)
    assert extra.item() == left and same(opt.state_dict()["state"], twin.state_dict()["state"])
    opt.param_groups.append(removed)
    opt.step(lambda: x @ y + extra.sum())
    assert extra.item() == pytest.approx(left - 0.1 * 1.875)


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("place", ["first", "later"])
def test_an_empty_group_changes_nothing(name, place):
    def train(empty):
        gan = TinyGan()
        opt = EVERY[name]([{"params": []}] * (empty and place == "first") + gan.groups())
        opt.step(gan)
        if empty and place == "later":
            opt.add_param_group({"params": []})
        opt.load_state_dict(opt.state_dict())
        gan, opt = copy.deepcopy((gan, opt))
        if name in ONE_EVALUATION:
            opt.backward(*gan())
        opt.step(None if name in ONE_EVALUATION else gan)
        return flat(gan)

    close(train(True), train(False), 0)


@pytest.mark.parametrize("own", [{"base": RMSprop}, {"player": 5}, {"weight_decay": 0.1}])
def test_an_empty_groups_settings_change_nothing(own):
    gan, twin = TinyGan(), TinyGan()
    tm.GDA([*gan.groups(), {"params": [], "player": 0, **own}], 0.1).step(gan)
    tm.GDA(twin.groups(), 0.1).step(twin)
    close(flat(gan), flat(twin), 1e-15)


def test_maximize_false_beside_the_second_player_is_still_accepted():
    x, y = leaf(1.0), leaf(1.0)
    opt = tm.GDA([{**group, "maximize": False} for group in tm.players(x, y)], 0.5)
    saved = opt.state_dict()
    saved["param_groups"][1]["maximize"] = False
    opt.load_state_dict(saved)
    opt.step(lambda: x @ y)
    assert flat(x, y).tolist() == [0.5, 1.5]


@pytest.mark.parametrize("edit", [{"rotate_positions": True}, {"max_side": 2}])
def test_soap_refuses_to_rotate_other_dimensions_than_its_state_has(edit):
    kernel = torch.ones(3, 3, 2, 2, requires_grad=True)
    kernel.grad, opt = torch.randn_like(kernel), tm.OptimisticSOAP([kernel])
    opt.step()
    opt.param_groups[0].update(edit)
    with pytest.raises(ValueError, match="changed after"):
        opt.step()
    del opt.state[kernel]
    opt.step()
    assert len(opt.state[kernel]["bases"]) == 3 * edit.get("rotate_positions", 0)
