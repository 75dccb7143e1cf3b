_target_: ebm_torch.potentials.GridPotential
support: auto # [low, high] in the quantity's own units
spacing: auto
bandwidth: auto
trend: auto
