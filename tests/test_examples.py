"""The examples, against the real packages and against plain loops."""

import copy
import importlib
from functools import partial

import pytest
import torch
from games import close, flat
from torch.utils.data import DataLoader, TensorDataset

import torch_minmax as tm


@pytest.mark.parametrize("train", ["train_with_two_adams", "train_with_consensus"])
def test_the_dcgan_loops_learn_a_constant_image(train):
    import dcgan

    G, D = dcgan.networks()
    error = lambda: (G(torch.randn(64, 16, 1, 1)) + 0.5).square().mean()  # noqa: E731
    before = error()
    getattr(dcgan, train)(G, D, [torch.full((16, 1, 8, 8), -0.5)] * 100)
    assert error() < 0.9 * before and G[1].num_batches_tracked == 102


@pytest.mark.parametrize(
    ("precision", "method"), [("32-true", tm.ExtraGradient), ("bf16-mixed", tm.HGD)]
)
def test_lightning_equals_a_plain_loop_across_a_checkpoint(
    precision, method, tmp_path, monkeypatch
):
    import lightning
    from with_lightning import Gan

    monkeypatch.setattr("with_lightning.ExtraGradient", method)
    gan, loader = Gan(), DataLoader(TensorDataset(*torch.randn(2, 12, 2)), 4)
    reference, resumed = copy.deepcopy(gan), Gan()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = partial(lightning.Trainer, accelerator="cpu", precision=precision, **quiet)
    first = trainer(max_epochs=1)
    first.fit(gan, loader)
    first.save_checkpoint(tmp_path / "saved.ckpt")
    trainer(max_epochs=2).fit(resumed, loader, ckpt_path=tmp_path / "saved.ckpt")
    opt = reference.configure_optimizers()
    for batch in [*loader, *loader]:
        with torch.autocast("cpu", enabled=precision == "bf16-mixed", cache_enabled=False):
            opt.step(partial(reference.losses, *batch))
    close(flat(resumed), flat(reference), 1e-7)


def extragradient(groups, lr, gamma, base):
    return tm.ExtraGradient(groups, lr, base)


@pytest.mark.parametrize("method", [tm.ConsensusOpt, extragradient])
def test_accelerate_equals_a_plain_loop(method, monkeypatch):
    from accelerate import Accelerator
    from with_accelerate import losses, train

    G, D, data = (
        torch.nn.Linear(2, 2),
        torch.nn.Linear(2, 1),
        TensorDataset(*torch.randn(2, 192, 2)),
    )
    reference = copy.deepcopy((G, D))
    monkeypatch.setattr("with_accelerate.ConsensusOpt", method)
    train(Accelerator(cpu=True), G, D, data)
    opt = method(tm.players(*reference), 1e-3, 1.0, torch.optim.RMSprop)
    for batch in DataLoader(data, 64):
        opt.step(partial(losses, *reference, *batch))
    close(flat(G, D), flat(*reference), 1e-7)


def test_robust_training_survives_the_attack_better():
    from robust_digits import compare

    found = compare(steps=60)
    assert found["robust"]["attacked"] > found["ordinary"]["attacked"] + 0.15
    assert found["robust"]["clean"] > 0.93


@pytest.mark.parametrize("name", ["pinn", "self_play"])
@pytest.mark.slow
def test_the_games_without_noise_are_learnt_better_than_by_adam(name, capsys):
    example = importlib.import_module(name)
    errors = example.compare(example.game, example.ADAM_LR, steps=400)
    assert errors["OptimisticSOAP"] < errors["tuned Adam"]
    assert "tuned Adam: error" in capsys.readouterr().out


@pytest.mark.slow
def test_both_optimisers_learn_the_transport_map():
    from optimal_transport import ADAM_LR, compare, game

    assert max(compare(game, ADAM_LR, steps=400).values()) < 3  # percent of its variance


@pytest.mark.slow
def test_payoffs_are_learned_through_the_equilibrium():
    import learning_payoffs

    before, after = learning_payoffs.main(steps=25)
    assert before > 0.4 and after < before / 3
