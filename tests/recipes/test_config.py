"""Configs as users write them."""

import inspect
from dataclasses import fields
from functools import partial

import pytest
from torch import nn

from torch_minmax import OptimisticSOAP
from torch_minmax.methods import METHODS
from torch_minmax.recipes.cli import main
from torch_minmax.recipes.config.arguments import ARGUMENTS, PERSEUS_OVER_BASE, WITH_AUTO
from torch_minmax.recipes.config.loading import dump, load, shipped
from torch_minmax.recipes.config.schema import GanConfig, Settings
from torch_minmax.recipes.config.settings import chosen
from torch_minmax.recipes.training import optimizers

CLEAN = "extends: mixture\n# γ\noptimizer:\n  name: HGD\n  lr: 0.0001\n"
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))


@pytest.mark.parametrize("name", shipped())
def test_shipped_configs_load_and_round_trip(name, tmp_path):
    config = load(name)
    (tmp_path / "saved.yaml").write_text(dump(config))
    assert load(tmp_path / "saved.yaml") == config
    assert not isinstance(config, GanConfig) or chosen(config)


def test_list_names_them(capsys):
    assert main(["list"]) == 0
    names = {line.split()[0] for line in capsys.readouterr().out.splitlines()}
    assert {"dirac", "mixture", "cifar10", "images", "rates", "thesis", "auc"} <= names


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(code)
            for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")
        ),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("0.0001", "1e-4").encode(),
        CLEAN.replace("HGD", "hgd").encode(),
    ],
    ids=range(8),
)
def test_untidy_files_equal_clean_ones(content, tmp_path):
    (tmp_path / "mine.yaml").write_bytes(content)
    config = load(tmp_path / "mine.yaml")
    assert config == load("mixture", ["optimizer=HGD", "optimizer.lr=1e-4"])
    assert chosen(config)["HGD"]["lr"] == 1e-4


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("extends: dirac\nstesp: 3", "did you mean 'steps'"),
        ("extends: dirac\nsteps: 3\nsteps: 4", "'steps' twice"),
        ("extends: dirac\nformat_version: 3", "upgrade"),
        ("extends: dirac\nseed: !!python/object/apply:os.getpid []", "not plain YAML"),
        ("extends: dirac\ndevice: ${oc.env:HOME}", "placeholder"),
        ("extends: dirac\npresets: {HGD: {gamma: 1}}", "HGD takes no gamma"),
        ("steps: 3", "exactly one recipe"),
        ("steps: [3", "line 1"),
        ("", "key: value"),
        ("a: &a [*a]", "aliases"),
        (BOMB, "aliases"),
        ("#" * 100_000, "too large"),
        ("[" * 5000, "nested too deeply"),
    ],
    ids=range(13),
)
def test_bad_files(content, message, error, tmp_path):
    (tmp_path / "mine.yaml").write_text(content)
    assert message in error(tmp_path / "mine.yaml")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("mixtrue", "did you mean 'mixture'"),
        ("missing.yaml", "no config file"),
        ("dirac steps", "key=value"),
        ("dirac steps=many", "steps has the wrong type"),
        ("dirac steps=0", "steps is 0"),
        ("dirac start=3", "wrong type"),
        ("dirac start=[.nan,1]", "start"),
        ("dirac lr=1", "did you mean 'optimizer.lr'"),
        ("dirac optimizer.gama=1", "did you mean 'optimizer.gamma'"),
        ("dirac optimizer=Consensus", "did you mean 'ConsensusOpt'"),
        ("dirac optimizer.lr=-1", "lr is -1"),
        ("dirac optimizer=HGD optimizer.gamma=1", "no setting of HGD"),
        ("dirac device=abacus", "not available"),
        ("mixture loss=hing", "did you mean 'hinge'"),
        ("mixture optimizer.base=RMSprop optimizer.betas=[0,0]", "no setting of ConsensusOpt"),
        ("cifar10 --data nowhere", "does not exist"),
        (f"images --data {__file__}", "is a file"),
        ("images", "add --data"),
        ("images image_size=48", "32, 64, 128"),
        ("dirac average=7", "average is 7"),
        ("auc", "LIBSVM"),
        (f"dirac seed={2**64}", "seed is"),
        ("dirac seed=0,x", "as in seed=0,1,2"),
        ("mixture presets.ConsensusOpt.momentum=0.5", "takes no momentum"),
    ],
)
def test_bad_arguments(arguments, message, error):
    assert message in error(*arguments.split())


def test_choices_may_be_in_any_letter_case():
    images = load("cifar10", ["model=DCGAN", "precision=BFloat16"])
    assert (images.model, images.precision) == ("dcgan", "bfloat16")
    assert load("mixture-grid", ["shape=Ring"]).shape == "ring"


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ("cifar10 optimizer.lr=1e-3", "OptimisticSOAP"),
        ("cifar10-dcgan-gpu", "OptimisticSOAP"),
        ("cifar10 optimizer.gamma=0", "ConsensusOpt"),
        ("cifar10-resnet-gpu optimizer.lookahead=5", "ConsensusOpt"),
        ("cifar10 presets.ConsensusOpt.lr=1e-3", "ConsensusOpt"),
        ("cifar10-adam optimizer.base=SOAP", "Alternating"),
    ],
)
def test_settings_of_consensus_choose_it_where_the_user_names_none(arguments, name):
    source, *overrides = arguments.split()
    assert list(chosen(load(source, overrides))) == [name]


def test_a_named_optimistic_soap_refuses_them(error):
    for setting in ("gamma=0", "base=Adam"):
        line = error("mixture", "optimizer=OptimisticSOAP", f"optimizer.{setting}")
        assert "no setting of OptimisticSOAP" in line


def test_a_setting_of_the_default_base_brings_that_base():
    (settings,) = chosen(load("cifar10", ["optimizer.alpha=0.95"])).values()
    assert (settings["base"], settings["alpha"]) == ("RMSprop", 0.95)


@pytest.mark.parametrize("name", METHODS)
def test_the_table_of_settings_matches_the_constructors(name):
    own = inspect.signature(METHODS[name]).parameters
    needed = {key for key, p in own.items() if p.default is p.empty and p.kind is not p.VAR_KEYWORD}
    required, optional = ARGUMENTS[name]
    assert needed - {"params"} <= required
    optional = optional | PERSEUS_OVER_BASE[1] if name == "SecondOrderPerseus" else optional
    assert own.keys() & {x.name for x in fields(Settings)} <= {"base", *required, *optional}


@pytest.mark.parametrize("name", ["mixture", "mixture-grid", "cifar10"])
def test_a_comparison_runs_on_auto_and_all_but_hgd_play_one_game(name):
    together = load(f"{name}-all")
    settings = chosen(together)
    assert settings.pop("Adam") == chosen(load(name, ["optimizer=Adam"]))["Adam"]
    assert [x["auto"] for x in settings.values()] == [True] * 4
    games = [together.for_optimizer(x) for x in ("Adam", *settings) if x != "HGD"]
    assert all(game == games[0] for game in games) and together.for_optimizer("HGD").r1 == 0


def test_the_default_preset_leaves_auto_and_its_overrides_alone_and_says_so():
    with pytest.warns(UserWarning, match="presets.default.lr has no effect"):
        config = load("cifar10-all", ["presets.default.lr=1e-4"])
    assert chosen(config) == chosen(load("cifar10-all"))


def test_a_fresh_sample_releases_the_brake_that_auto_would_give_extragradient():
    settings = chosen(load("mixture-grid-all", ["optimizer.sample=fresh"]))["ExtraGradient"]
    built = optimizers.build("ExtraGradient", settings, nn.Linear(1, 1), nn.Linear(1, 1))
    assert (built.defaults["sample"], built.defaults.get("brake")) == ("fresh", None)


@pytest.mark.parametrize("place", ["optimizer", "presets.ExtraGradient"])
@pytest.mark.parametrize(("key", "off", "held"), [("brake", 0, None), ("reach", 1, 1)])
def test_null_does_not_silently_leave_on_what_auto_turns_on(place, key, off, held):
    with pytest.raises(ValueError, match=f"{place}.{key} is null.*give {off}"):
        load("mixture-all", [f"{place}.{key}=null"])
    settings = chosen(load("mixture-all", [f"{place}.{key}={off}"]))["ExtraGradient"]
    built = optimizers.build("ExtraGradient", settings, nn.Linear(1, 1), nn.Linear(1, 1))
    assert built.defaults.get(key) == held


@pytest.mark.parametrize("by_hand", ["auto=false", "format_version=1"])
@pytest.mark.parametrize("name", ["mixture", "mixture-grid", "cifar10"])
def test_without_auto_an_optimiser_among_all_has_the_settings_that_it_has_alone(name, by_hand):
    together = load(f"{name}-all", [by_hand])
    for optimizer, settings in chosen(together).items():
        alone = load(name, [f"optimizer={optimizer}", by_hand])
        assert chosen(alone) == {optimizer: settings}
        one, other = (vars(x.for_optimizer(optimizer)) for x in (alone, together))
        assert {key for key in one if one[key] != other[key]} <= {"optimizer", "measure_every"}
        assert one["settle"] == 0 and one["steps"] * (1 - one["decay"] - 0.6) >= one["warmup"]


def resolved(tmp_path, text, *overrides):
    (tmp_path / "mine.yaml").write_text(text)
    config = load(tmp_path / "mine.yaml", overrides)
    (tmp_path / "saved.yaml").write_text(dump(config))
    assert chosen(load(tmp_path / "saved.yaml")) == chosen(config)
    (settings,) = chosen(config).values()
    return settings


@pytest.mark.parametrize("name", ["dirac", "mixture-grid", "cifar10", "cifar10-wgan-gp-gpu"])
def test_both_formats_read_the_shipped_configs_alike(name):
    every = f"optimizer={','.join(ARGUMENTS)}"
    assert chosen(load(name, [every])) == chosen(load(name, [every, "format_version=1"]))


@pytest.mark.parametrize("place", ["optimizer", "presets.ConsensusOpt", "presets.default"])
def test_lr_sets_both_players_unless_the_user_parts_them(place, tmp_path):
    settings = resolved(tmp_path, "extends: mixture", f"{place}.lr=1e-5")
    assert settings["lr"] == 1e-5 and "discriminator_lr" not in settings
    text = "extends: mixture\npresets: {ConsensusOpt: {discriminator_lr: 0.5}}"
    assert resolved(tmp_path, text, f"{place}.lr=1e-5")["discriminator_lr"] == 0.5


def test_format_1_keeps_its_rules(tmp_path, error):
    old = "extends: mixture\nformat_version: 1"
    assert resolved(tmp_path, old, "optimizer.lr=1e-5")["discriminator_lr"] == 4e-3
    words = "optimizer=ExtraGradient", "optimizer.momentum=0.5"
    assert resolved(tmp_path, old, *words)["base"] == "RMSprop"
    assert "optimizer.base of SGD or RMSprop" in error("mixture", *words)


def test_the_users_default_preset_is_used_or_named(tmp_path):
    text = "extends: mixture\npresets: {default: {r1: 0.5, ratio: 0.1, base: Adam}}"
    settings = resolved(tmp_path, text)
    assert (settings["ratio"], settings["base"]) == (0.1, "Adam") and "gamma" not in settings
    assert load(tmp_path / "mine.yaml").for_optimizer("ExtraGradient").r1 == 0.5
    with pytest.warns(UserWarning, match="default.lr has no effect on Adam"):
        load("mixture", ["optimizer=Adam", "presets.default.lr=0.1"])


@pytest.mark.parametrize("version", ["", "format_version: 1"])
def test_a_rate_that_only_suits_a_newton_step_means_one(version, tmp_path):
    text = f"extends: mixture-perseus\n{version}\npresets: {{SecondOrderPerseus: {{lr: 1.5}}}}"
    settings = resolved(tmp_path, text)
    assert settings["lr"] == 1.5 and "base" not in settings


def test_a_presets_fresh_sample_gives_way_to_compile():
    assert "sample" not in chosen(load("cifar10-hgd", ["compile=true"]))["HGD"]


@pytest.mark.parametrize("name", WITH_AUTO)
def test_auto_replaces_the_presets_and_takes_overrides(name, tmp_path):
    words = f"optimizer={name}", "auto=true", "optimizer.lr=0.25", "optimizer.memory=0.5"
    networks = nn.Linear(1, 1), nn.Linear(1, 1)
    built = optimizers.build(name, resolved(tmp_path, "extends: mixture", *words), *networks)
    by_hand = METHODS[name].auto(*networks, lr=0.25, base=partial(OptimisticSOAP, memory=0.5))
    assert built.defaults == by_hand.defaults


def test_what_the_user_sets_beats_a_preset():
    assert load("mixture-all").for_optimizer("HGD").loss == "linear"
    assert load("mixture-all", ["loss=hinge"]).for_optimizer("HGD").loss == "hinge"
    assert load("cifar10", ["steps=7"]).for_optimizer("OptimisticSOAP").steps == 7
    for first, then in (("gamma", "ratio"), ("ratio", "gamma")):
        for place in ("optimizer", "presets.ConsensusOpt"):
            overrides = [f"presets.ConsensusOpt.{first}=1", f"{place}.{then}=0.2"]
            settings = chosen(load("mixture", overrides))["ConsensusOpt"]
            assert settings[then] == 0.2 and first not in settings
