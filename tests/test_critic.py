"""``LinearCritic``."""

import pytest
import torch
from games import close, flat
from torch import nn

import torch_minmax as tm
from benchmarks.timing import peak_megabytes


def gap(critic, real, fake):
    """``‖ξ‖`` at the start, which is the distance between the features' means."""
    (gradient,) = torch.autograd.grad(critic(*real).mean() - critic(*fake).mean(), critic.weights)
    return gradient.norm()


@pytest.mark.parametrize("shape", [(), (2,), (3, 4, 4)])
def test_it_is_linear_in_its_weights_and_tells_spreads_apart(shape):
    real, same, narrow = torch.randn(3, 2000, *shape)
    critic = tm.LinearCritic(real)
    assert [name for name, p in critic.named_parameters() if p.requires_grad] == ["weights"]
    assert gap(critic, [real], [narrow / 2]) > 2 * gap(critic, [real], [same])
    scores = []
    for weights in (*(pair := torch.randn(2, 512)), pair.sum(0)):
        critic.weights.data = weights
        scores.append(critic(real))
    close(scores[0] + scores[1], scores[2], 1e-3)


def test_the_units_of_each_entry_do_not_matter():
    real, weights = torch.randn(500, 3).double(), torch.randn(512).double()
    scores = []
    for x in (real, real * torch.tensor([1e-4, 1, 1e4]) + torch.tensor([1, -50, 0])):
        torch.manual_seed(0)
        critic = tm.LinearCritic(x)
        critic.weights.data = weights
        scores.append(critic(x))
    close(*scores, 1e-6)


def test_labels_show_swapped_classes_and_not_a_batchs_counts():
    labels = torch.arange(2000) % 2
    real = torch.randn(2000, 2) + 4 * labels[:, None]
    critic, ones = tm.LinearCritic(real, labels), labels == 1
    swapped = gap(critic, (real, labels), (real, 1 - labels))
    assert gap(critic, (real, labels), (real[ones], labels[ones])) < 1e-3 * swapped


@pytest.mark.parametrize("start", [0.0, 300.0])
def test_hgd_moves_a_point_to_the_data_from_near_or_far(start):
    real, point = torch.randn(500, 2) * 0.01 + 1, torch.full((1, 2), 1 + start / 100 + 0.03)
    critic = tm.LinearCritic(real)
    opt = tm.HGD.auto(point.requires_grad_(), critic, lr=2e-3 + start / 1e4)
    for _ in range(150):
        opt.step(lambda: critic(real[:64]).mean() - critic(point).mean())
    assert (flat(point) - 1).norm() < 0.02 + start / 1000 and not critic.weights.any()


@pytest.mark.parametrize("labels", [None, torch.arange(60) % 3])
def test_a_loaded_critic_is_the_saved_one(labels):
    real = torch.cat([torch.randint(2, (60, 2)), torch.ones(60, 1)], 1).byte()
    saved, critic = tm.LinearCritic(real, labels), tm.LinearCritic(5 * torch.randn(60, 3), labels)
    nn.init.normal_(saved.weights)
    critic.load_state_dict(saved.state_dict())
    assert torch.equal(critic(real, labels), saved(real, labels))
    assert critic(real, labels).std() > 0


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: tm.LinearCritic([*x]), "one tensor"),
        (lambda x: tm.LinearCritic(x[:1]), "examples that differ"),
        (lambda x: tm.LinearCritic(x[:0]), "examples that differ"),
        (lambda x: tm.LinearCritic(x / 0), "NaN or infinity"),
        (lambda x: tm.LinearCritic(x, torch.zeros(8)), "8 integers"),
        (lambda x: tm.LinearCritic(x, torch.arange(8) - 1), "negative"),
        (lambda x: tm.LinearCritic(x)(x.T), "each example had 2 numbers"),
        (lambda x: tm.LinearCritic(x)(x, torch.arange(8)), "or to neither"),
        (lambda x: tm.LinearCritic(x, torch.arange(8))(x), "or to neither"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call(torch.randn(8, 2))


@pytest.mark.parametrize("code", [-999.0, 1e12])
def test_a_missing_value_code_does_not_blind_it_to_its_column(code):
    real = torch.randn(4096, 2) * torch.tensor([0.1, 1])
    blurred, real[:, 0] = real * torch.tensor([10, 1]), real[:, 0] + torch.randn(4096).sign()
    spoilt = real.clone()
    spoilt[:8, 0] = code
    clean, found = (gap(tm.LinearCritic(x), [real], [blurred]) for x in (real, spoilt))
    assert found == pytest.approx(clean, 0.25)


def test_a_rare_event_is_seen_in_nearly_constant_data():
    real = torch.zeros(100_000, 2)
    real[5] = 1
    assert 0.1 < gap(tm.LinearCritic(real), [real[:4]], [real[4:8]]) < torch.inf


def test_no_usual_initialisation_reaches_its_features():
    real, fake = torch.randn(2, 100, 2)
    critic = tm.LinearCritic(real)
    before = gap(critic, [real], [fake])
    critic.apply(lambda layer: "Linear" in type(layer).__name__ and layer.weight.data.zero_())
    for p in critic.requires_grad_().parameters():
        nn.init.zeros_(p)
    assert not any(isinstance(layer, nn.Linear) for layer in critic.modules())
    assert gap(critic, [real], [fake]) == before


@pytest.mark.slow
def test_fitting_to_pictures_takes_a_few_times_their_memory():
    pictures = torch.randn(1000, 3, 64, 64)
    assert peak_megabytes(lambda: tm.LinearCritic(pictures)) < 8 * pictures.nbytes / 1e6


@pytest.mark.parametrize("label", [-1, 3])
def test_a_label_out_of_range_is_named(label):
    critic = tm.LinearCritic(torch.randn(9, 2), torch.arange(9) % 3)
    with pytest.raises(ValueError, match=f"a label is {label}, but .* 0 to 2"):
        critic(torch.randn(2, 2), torch.tensor([0, label]))
