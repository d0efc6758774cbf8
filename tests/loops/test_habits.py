"""Whole loops with the habits that the conversion guide describes."""

import pytest


@pytest.mark.parametrize("method", ["alternating Adam", "ExtraGradient"])
@pytest.mark.slow
def test_translation_is_learnt_without_pairs(method):
    from image_to_image import train

    assert train(method, seed=0, steps=120) < 0.5 * train(method, seed=0, steps=0)


def test_an_adversary_helps_on_the_target_domain():
    from domain_adversarial import train

    assert train("ConsensusOpt", seed=0) > train("source only", seed=0, steps=100) + 0.05


@pytest.mark.parametrize("method", ["GDA", "ExtraGradient"])
def test_the_multiplier_brings_the_constraint_to_its_bound(method):
    from lagrangian import train

    violations = train(method, seed=0, gradients=200)
    assert violations[0] > 0.1 and abs(violations[-1]) < 1e-3
