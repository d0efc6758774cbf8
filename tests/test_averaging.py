"""``moving_average`` is the average of the module as it is now."""

import pickle
from types import SimpleNamespace

import pytest
import torch
from games import close
from torch import nn

import torch_minmax as tm


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.rnn, self.share, self.mask = nn.GRU(2, 2), 0.0, torch.zeros(2)
        self.settings = SimpleNamespace(scales={"style": [0.0]})
        self.stages = [self.rnn]

    def forward(self, x):
        return self.stages[0](x)[0] * self.share + self.mask + self.settings.scales["style"][0]


def test_attributes_follow_the_module_and_layers_stay_the_averages_own():
    G, z = Scaled(), torch.randn(3, 2)
    average = tm.moving_average(G)
    average.update_parameters(G)
    G.share, G.mask, G.settings.scales["style"][0] = 2.0, torch.ones(2), 3.0
    average.update_parameters(G)
    expected = G(z).detach()
    nn.init.zeros_(G.rnn.weight_ih_l0)
    close(average(z), expected, 1e-6)


@pytest.mark.parametrize("place", [0, 1])
def test_after_growth_each_layer_keeps_its_own_average(place):
    G = nn.Sequential(old := nn.Linear(1, 1))
    average = tm.moving_average(G, decay=None)
    for value in (0.0, 3.0):
        nn.init.constant_(old.weight, value)
        average.update_parameters(G)
    G.insert(place, new := nn.Linear(1, 1))
    average.update_parameters(G)
    layers = pickle.loads(pickle.dumps(average)).module
    assert (layers[place].weight, layers[1 - place].weight) == (new.weight, 2)


def test_a_wrapped_module_is_the_same_module():
    G = nn.Linear(1, 1)
    average = tm.moving_average(G, decay=None)
    for value, given in ((0.0, G), (4.0, nn.DataParallel(G))):
        nn.init.constant_(G.weight, value)
        average.update_parameters(given)
    assert average.module.weight == 2


def test_by_default_it_soon_forgets_the_first_weights():
    G = nn.Linear(1, 1)
    average = tm.moving_average(G)
    for step in range(100):
        nn.init.constant_(G.weight, min(1, step / 20))
        average.update_parameters(G)
    assert average.module.weight.item() == pytest.approx(1, abs=1e-3)


def test_a_list_of_networks_is_refused_at_once():
    with pytest.raises(TypeError, match=r"nn\.ModuleList"):
        tm.moving_average([nn.Linear(1, 1)])
