_target_: ebm_torch.potentials.MLPPotential
support: auto # [low, high] in the quantity's own units
hidden: auto # a list of layer widths
seed: auto
trend: auto
