_target_: ebm_torch.references.Gumbel
loc: auto # in the quantity's own units, as is scale
scale: auto
