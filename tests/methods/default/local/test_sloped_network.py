"""The network that learns from gradients."""

import torch

from ebm_torch.methods.default.local.shortcut.network import SlopedNetwork


def test_gradients_teach_what_too_few_values_cannot():
    generator = torch.Generator().manual_seed(0)
    z, new = torch.randn(1040, 60, generator=generator, dtype=torch.float64).split([40, 1000])
    axes = torch.linalg.qr(torch.randn(60, 2, generator=generator, dtype=torch.float64)).Q

    def model(z):
        along, across = (z @ axes).unbind(-1)
        return torch.stack([along + 0.3 * across**2, across], -1)

    network = SlopedNetwork(z.mean(0), torch.ones(60), 2, generator)
    slopes = torch.func.vmap(torch.func.jacrev(model))(z)
    network.fit(z, model(z), slopes, torch.ones(40, 2), 300, generator)
    # Forty values leave a third of a plane's variance in 60 inputs unknown, an error of 0.58.
    assert ((network(new) - model(new)).square().mean(0).sqrt() < 0.25).all()
