_target_: ebm_torch.potentials.MLPPotential
support: auto # [low, high] in the quantity's own units
