"""Optimisers of networks that earlier releases saved, in each of the forms that users hold."""

import io
import pickle
import pickletools

import pytest
import record_critic
import torch
import torch.distributed.checkpoint as dcp
from games import EVERY, close, leaf
from record import HERE, begin
from record_networks import AFTER, BUILDERS, networks, train
from torch.distributed.checkpoint import state_dict as states
from torch.distributed.checkpoint._nested_dict import flatten_state_dict

import torch_minmax as tm

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")
SAMPLES = [
    pytest.param(path, name, id=f"{path.parent.name}-{name}")
    for path in sorted(HERE.glob("*/networks.pt"))
    for name in torch.load(path, weights_only=False)
]


@pytest.mark.parametrize("form", ["pickle", "state_dict", "distributed"])
@pytest.mark.parametrize(("path", "name"), SAMPLES)
def test_it_goes_on_as_it_would_have(path, name, form):
    saved = torch.load(path, weights_only=False)[name]
    model, opt = saved["model"], saved["pickle"]
    if form != "pickle":
        opt = BUILDERS[name](*(model := networks()))
        model.load_state_dict(saved["model"].state_dict())
    if form == "state_dict":
        opt.load_state_dict(saved["state_dict"])
    if form == "distributed":
        loaded = {name: states.get_optimizer_state_dict(model, opt)}
        dcp.load(loaded, checkpoint_id=path.with_name("distributed"))
        states.set_optimizer_state_dict(model, opt, loaded[name])
    close(train(model, opt, AFTER), saved["later"], 1e-8)


@pytest.mark.parametrize("release", ["format-2-four", "format-2-last"])
def test_no_optimiser_asks_a_distributed_checkpoint_for_a_new_key(release):
    for name, saved in torch.load(HERE / release / "optimizers.pt", weights_only=True).items():
        opt, advance, _ = begin(name, saved["point"], constrained=True)
        advance()
        now, then = (flatten_state_dict(x)[0] for x in (opt.state_dict(), saved["state_dict"]))
        assert now.keys() - then.keys() == set(), name


def test_a_setting_that_the_new_optimiser_has_no_key_for_is_loaded_all_the_same(tmp_path):
    old, new = (tm.ExtraGradient(tm.players(leaf(1.0), leaf(1.0)), 0.1, reach=x) for x in (3, None))
    dcp.save({"opt": old}, checkpoint_id=tmp_path)
    dcp.load({"opt": new}, checkpoint_id=tmp_path)
    assert [group["reach"] for group in new.param_groups] == [3, 3]


@pytest.mark.parametrize("name", EVERY)
def test_a_pickle_names_no_module_of_ours(name):
    opt, advance, _ = begin(name, torch.full((4,), 0.2, dtype=torch.float64), constrained=False)
    advance()
    words = [x for _, x, _ in pickletools.genops(io.BytesIO(pickle.dumps(opt)))]
    assert [x for x in words if isinstance(x, str) and x.startswith("torch_minmax.")] == []


@pytest.mark.parametrize("form", ["pickle", "states"])
@pytest.mark.parametrize("name", record_critic.METHODS)
def test_a_critic_whose_features_were_parameters_goes_on_as_it_would_have(name, form):
    saved = torch.load(HERE / "format-2-last" / "critic.pt", weights_only=False)[name]
    parts = saved["pickle"] if form == "pickle" else record_critic.begin(name)
    for part, state in zip(parts, saved["states"], strict=True) if form == "states" else ():
        part.load_state_dict(state)
    close(record_critic.train(*parts), saved["later"], 1e-8)
