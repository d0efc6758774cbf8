"""The conventions of Lightning, Fabric, Accelerate, torch's checkpointer and other bases."""

import copy
import io
from functools import partial

import lightning
import pytest
import pytorch_optimizer
import torch
import torch.distributed.checkpoint as dcp
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from games import EVERY, TinyGan, close, flat, leaf, same
from lightning.fabric.plugins import MixedPrecision as FabricPrecision
from lightning.pytorch.plugins.precision import MixedPrecision
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

import torch_minmax as tm

BATCHES = torch.randn(4, 8, 2, generator=torch.Generator().manual_seed(0))
LIMIT = 0.05


class Pair(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.automatic_optimization, self.G, self.D = False, nn.Linear(2, 2), nn.Linear(2, 1)

    def forward(self, z):
        return self.D(self.G(z)).float().sin().mean()

    def configure_optimizers(self):
        return tm.ConsensusOpt(tm.players(self.G, self.D), 0.5, 1.0, every=2)


def plain_loop(clip=True):
    """Two batches to a step."""
    model = Pair()
    opt = model.configure_optimizers()
    for both in BATCHES.split(2):
        opt.zero_grad()
        for z in both:
            opt.backward(model(z), weight=1 / 2)
        assert not clip or nn.utils.clip_grad_norm_(model.parameters(), LIMIT) > LIMIT
        opt.step()
    return flat(model), opt.stats["field_norm"]


@pytest.mark.parametrize("half", [False, True])
@pytest.mark.parametrize("clip", [False, True])
def test_lightning_accumulates_and_clips(half, clip):
    class Trained(Pair):
        def training_step(self, z, batch_idx):
            opt, scaler = self.optimizers(), getattr(self.trainer.precision_plugin, "scaler", None)
            opt.backward(self(z), weight=1 / 2, scaler=scaler)
            if batch_idx % 2:
                opt.step()
                opt.zero_grad()
                self.field_norm = opt.stats["field_norm"]

        def on_before_optimizer_step(self, optimizer):
            if clip:
                self.clip_gradients(optimizer, LIMIT, "norm")

    plugins = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 64.0)) if half else None
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", barebones=True, plugins=plugins)
    trainer.fit(model := Trained(), iter(BATCHES))
    close((flat(model), model.field_norm), plain_loop(clip), 2e-3 if half else 1e-6)


@pytest.mark.parametrize("half", [False, True])
def test_fabric_accumulates_and_clips(half):
    scaler = torch.amp.GradScaler("cpu", 64.0) if half else None
    plugins = FabricPrecision("16-mixed", "cpu", scaler) if half else None
    fabric, model = lightning.Fabric(accelerator="cpu", plugins=plugins), Pair()
    wrapped, opt = fabric.setup(model, model.configure_optimizers())
    for both in BATCHES.split(2):
        opt.zero_grad()
        for z in both:
            opt.backward(wrapped(z), weight=1 / 2, scaler=scaler)
        fabric.clip_gradients(wrapped, opt, max_norm=LIMIT)
        opt.step()
    close((flat(model), opt.stats["field_norm"]), plain_loop(), 2e-3 if half else 1e-6)


@pytest.fixture
def accumulating():
    yield Accelerator(cpu=True, gradient_accumulation_steps=2)
    AcceleratorState._reset_state(True)
    GradientState._reset_state()


def test_accelerate_accumulates_or_says_that_it_drops_batches(accumulating):
    model = Pair()
    model, opt = accumulating.prepare(model, model.configure_optimizers())
    for z in BATCHES:
        with accumulating.accumulate(model):
            opt.optimizer.backward(model(z), weight=1 / 2)
            opt.step()
            opt.zero_grad()
    close(flat(model), plain_loop(clip=False)[0], 1e-6)
    with pytest.raises(RuntimeError, match="skips all batches but the last"):
        for z in BATCHES:
            with accumulating.accumulate(model):
                opt.step(partial(model, z))


@pytest.mark.filterwarnings("ignore:torch.distributed is")
@pytest.mark.parametrize("steps", [0, 3])
@pytest.mark.parametrize("make", EVERY.values(), ids=EVERY)
def test_the_distributed_checkpointer_resumes_exactly_through_its_files(make, steps, tmp_path):
    gan, reference, resumed = TinyGan(), TinyGan(), TinyGan(seed=1)
    resumed.real, resumed.noise = gan.real, gan.noise
    opt, undisturbed, other = (make(each.groups()) for each in (gan, reference, resumed))
    for _ in range(steps):
        opt.step(gan)
        undisturbed.step(reference)
    dcp.save(dict(zip("mo", get_state_dict(gan, opt), strict=True)), checkpoint_id=tmp_path)
    loaded = dict(zip("mo", get_state_dict(resumed, other), strict=True))
    dcp.load(loaded, checkpoint_id=tmp_path)
    set_state_dict(resumed, other, model_state_dict=loaded["m"], optim_state_dict=loaded["o"])
    for each, game in ((opt, gan), (undisturbed, reference), (other, resumed)):
        each.step(game)
        each.step(game)
    assert torch.equal(flat(resumed), flat(reference)) and torch.equal(flat(gan), flat(reference))


def test_state_dict_hooks_run_when_torchs_would():
    gan, seen = TinyGan(), []
    opt = tm.GDA([{**x, "constraint": tm.Box(-1, 1)} for x in gan.groups()], 0.1, torch.optim.Adam)
    opt.step(gan)
    plain = copy.deepcopy(opt.state_dict())
    opt.register_state_dict_post_hook(lambda _, saved: {"wrapped": saved}, prepend=True)
    opt.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    opt.register_load_state_dict_post_hook(lambda o: seen.append(o.param_groups[0]["lr"]), True)
    saved = opt.state_dict()
    opt.param_groups[0]["lr"] = 7
    opt.load_state_dict(saved)
    assert same(saved, {"wrapped": plain}) and seen == [0.1]


class KeepsItsOwnCount(torch.optim.SGD):
    count = 0

    def step(self):
        self.count += 1
        for p in (p for group in self.param_groups for p in group["params"]):
            p.sub_(p.grad / self.count)

    def state_dict(self):
        return {**super().state_dict(), "count": self.count}

    def load_state_dict(self, saved):
        self.count = saved["count"]
        super().load_state_dict(saved)


BASES = {
    "sparse": torch.optim.SparseAdam,
    "state from __init__": partial(torch.optim.Adagrad, initial_accumulator_value=2.0),
    "tensor settings": partial(torch.optim.Adam, betas=(torch.tensor(0.5), torch.tensor(0.9))),
    "train and eval": pytorch_optimizer.ScheduleFreeAdamW,
    "counts in its groups": pytorch_optimizer.SOAP,
    "entries of its own": KeepsItsOwnCount,
}


@pytest.mark.parametrize("name", BASES)
def test_a_base_does_what_it_does_alone_also_across_saving(name):
    tables = nn.ModuleList(nn.Embedding(5, 2, sparse=name == "sparse") for _ in range(2))
    twins, rate = copy.deepcopy(tables), torch.tensor(0.1) if "tensor" in name else 0.1
    plain, saved = BASES[name](twins.parameters(), lr=rate), None
    for rows in torch.tensor([[0, 1], [1, 2], [4, 4], [0, 3]]):
        opt = tm.GDA(tm.players(*tables), rate, BASES[name])
        if saved:
            opt.load_state_dict(torch.load(io.BytesIO(saved), weights_only=True))
        opt.train()
        opt.step(lambda rows=rows: ((tables[0](rows) * tables[1](rows)).sum(),) * 2)
        opt.eval()
        torch.save(opt.state_dict(), file := io.BytesIO())
        saved = file.getvalue()
        getattr(plain, "train", bool)()
        plain.zero_grad()
        (twins[0](rows) * twins[1](rows)).sum().backward()
        with torch.no_grad():
            plain.step()
        getattr(plain, "eval", bool)()
    close(flat(tables), flat(twins), 1e-6)


def test_a_base_migrates_its_own_older_state():
    x, y = leaf(1.0), leaf(2.0)
    opt = tm.GDA(tm.players(x, y), 0.1, torch.optim.Adam)
    opt.step(lambda: (x - y).sum())
    saved = copy.deepcopy(opt.state_dict())
    for group, entry in zip(saved["param_groups"], saved["state"].values(), strict=True):
        del group["amsgrad"]
        entry["step"] = 1
    opt.load_state_dict(saved)
    opt.step(lambda: (x - y).sum())
    close(flat(x, y), torch.tensor([0.8, 1.8]), 1e-6)


def test_a_base_that_wraps_another_is_refused_when_built():
    def wrapping(params, lr):
        return pytorch_optimizer.SAM(params, torch.optim.SGD, lr=lr)

    with pytest.raises(TypeError, match="wraps no other"):
        tm.GDA(TinyGan().groups(), 0.1, wrapping)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_the_distributed_checkpointer_before_a_players_late_start(tmp_path):
    gan, resumed = TinyGan(), TinyGan()
    opt, other = (tm.GDA(each.groups(), 0.1, torch.optim.Adam) for each in (gan, resumed))
    opt.step(lambda: (gan()[0], None))
    dcp.save(dict(zip("mo", get_state_dict(gan, opt), strict=True)), checkpoint_id=tmp_path)
    loaded = dict(zip("mo", get_state_dict(resumed, other), strict=True))
    dcp.load(
        loaded, checkpoint_id=tmp_path, planner=dcp.DefaultLoadPlanner(allow_partial_load=True)
    )
    set_state_dict(resumed, other, model_state_dict=loaded["m"], optim_state_dict=loaded["o"])
    opt.step(gan)
    other.step(resumed)
    assert torch.equal(flat(resumed), flat(gan))
