"""What the tests of the recipes share."""

from torch_minmax.recipes.training import checkpoint

TINY_MIXTURE = ["mixture", "width=4", "depth=1", "latent=2", "batch_size=8", "device=cpu"]


def trained(folder, name="ConsensusOpt"):
    contents = checkpoint.load(folder / name / "checkpoint.pt")
    return {key: contents[key] for key in ("generator", "discriminator", "average", "optimizer")}
