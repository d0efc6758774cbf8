"""Each form of ``torch.distributed.checkpoint`` resumes to the same bits, or fails aloud."""

from functools import partial

import pytest
import torch
import torch.distributed.checkpoint as dcp
from games import ADAM, EVERY, TinyGan, flat, same
from torch import nn
from torch.distributed.checkpoint import state_dict as states
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save

import torch_minmax as tm

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")

SOAP = partial(tm.OptimisticSOAP, betas=(0.5, 0.9), basis_every=4)
OPTIONS = {
    "nested": states.StateDictOptions(),
    "flat": states.StateDictOptions(flatten_optimizer_state_dict=True),
    "full": states.StateDictOptions(full_state_dict=True),
}


def transfer(form, folder, old_model, old, new_model, new):
    new_model.load_state_dict(old_model.state_dict())
    if form == "itself":
        dcp.save({"opt": old}, checkpoint_id=folder)
        dcp.load({"opt": new}, checkpoint_id=folder)
        return
    get = partial(states.get_optimizer_state_dict, options=OPTIONS[form])
    dcp.save(get(old_model, old), checkpoint_id=folder)
    dcp.load(loaded := get(new_model, new), checkpoint_id=folder)
    states.set_optimizer_state_dict(new_model, new, loaded, options=OPTIONS[form])


def weights(dtype=torch.float32):
    shapes = [(), (3,), (6, 4), (3, 2, 2), (1, 2, 32)]
    return nn.ParameterList(torch.zeros(shape, dtype=dtype) for shape in shapes)


def train(model, opt, steps):
    for step in steps:
        torch.manual_seed(step)
        for p in model:
            p.grad = torch.randn_like(p) * (torch.rand(p.shape) < 0.5)
        opt.step()
        opt.zero_grad()
    return flat(model)


@pytest.mark.parametrize(("stop", "warm"), [(2, 0), (6, 0), (2, 5), (6, 1)])
@pytest.mark.parametrize("form", [*OPTIONS, "itself"])
def test_optimistic_soap(form, stop, warm, tmp_path):
    old_model, new_model = weights(), weights()
    old, new = SOAP(old_model.parameters(), lr=0.1), SOAP(new_model.parameters())
    train(old_model, old, range(stop))
    train(new_model, new, range(50, 50 + warm))
    transfer(form, tmp_path, old_model, old, new_model, new)
    assert new.state.keys() == set(new_model)
    assert same(train(new_model, new, range(stop, 12)), train(old_model, old, range(stop, 12)))


def test_blank_state_is_never_stepped_with(tmp_path):
    models = [weights() for _ in range(3)]
    old, new, untouched = (SOAP(model.parameters()) for model in models)
    train(models[1], new, range(3))
    transfer("itself", tmp_path, models[0], old, models[1], new)
    assert not new.state and not old.state
    assert same(train(models[1], new, range(6)), train(models[2], untouched, range(6)))


def games(make, warm):
    old_gan, new_gan = TinyGan(), TinyGan()
    for gan in (old_gan, new_gan):
        gan.D.scalar = nn.Parameter(torch.zeros((), dtype=torch.float64))
        gan.D.register_forward_hook(lambda module, _, score: score + module.scalar)
    old, new = make(old_gan.groups()), make(new_gan.groups())
    for opt, gan in [(old, old_gan)] * 3 + [(new, new_gan)] * warm:
        opt.step(gan)
    return old_gan, old, new_gan, new


METHODS = {
    "GDA-SOAP": partial(tm.GDA, lr=0.01, base=SOAP),
    "ExtraGradient-Adam": partial(tm.ExtraGradient, lr=0.01, base=ADAM),
    "Lookahead-SOAP": lambda groups: tm.Lookahead(tm.GDA(groups, 0.01, SOAP), period=4),
    **{x: EVERY[x] for x in ("OptimisticGradient-Adam", "ConsensusOpt-steered", "PerseusOverSOAP")},
}


@pytest.mark.parametrize(("form", "warm"), [("full", 2), ("itself", 1), ("itself", 0)])
@pytest.mark.parametrize("make", METHODS.values(), ids=METHODS)
def test_min_max_optimisers(make, form, warm, tmp_path):
    old_gan, old, new_gan, new = games(make, warm)
    if (form, warm) == ("itself", 0) and "base Adam" in new.state_dict()["optimizer"]:
        with pytest.raises(ValueError, match="saved but not loaded"):  # Adam alone starts afresh
            transfer(form, tmp_path, old_gan, old, new_gan, new)
        return
    transfer(form, tmp_path, old_gan, old, new_gan, new)
    for opt, gan in [(old, old_gan), (new, new_gan)] * 3:
        opt.step(gan)
    assert same(flat(new_gan), flat(old_gan))


def test_the_full_form_fills_a_new_min_max_optimiser_that_has_no_memory(tmp_path):
    old_gan, old, new_gan, new = games(METHODS["GDA-SOAP"], 0)
    transfer("full", tmp_path, old_gan, old, new_gan, new)
    assert same(new.state_dict()["state"], old.state_dict()["state"])


def test_a_min_max_optimiser_refuses_the_flat_form(tmp_path):
    with pytest.raises(ValueError, match="not flattened"):
        transfer("flat", tmp_path, *games(METHODS["GDA-SOAP"], 0))


def test_an_earlier_releases_folder_loads_once_converted(tmp_path):
    """It has no record of the entries that a gradient reached, and holds a Box as tensors."""

    def make(groups):
        groups[1]["constraint"] = tm.Box(-0.3, 0.3)
        return tm.GDA(groups, 0.01, SOAP)

    old_gan, old, new_gan, new = games(make, warm=0)
    for state in old.state.values():
        state.pop("reached", None)
    saved = states.get_optimizer_state_dict(old_gan, old)
    bounds = saved["param_groups"][1]["constraint"]
    bounds.update({x: torch.tensor(bounds[x], dtype=torch.float64) for x in ("low", "high")})
    dcp.save(saved, checkpoint_id=tmp_path / "folder")

    dcp_to_torch_save(tmp_path / "folder", tmp_path / "file.pt")
    states.set_optimizer_state_dict(new_gan, new, torch.load(tmp_path / "file.pt"))
    new_gan.load_state_dict(old_gan.state_dict())
    for _ in range(3):
        old.step(old_gan)
        new.step(new_gan)
    assert same(flat(new_gan), flat(old_gan))
