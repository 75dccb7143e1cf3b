_target_: ebm_torch.potentials.RBFPotential
support: auto # [low, high] in the quantity's own units
centres: auto
kappa: auto
train_centres: auto
train_widths: auto
trend: auto
