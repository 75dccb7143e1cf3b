_target_: ebm_torch.references.GEV
loc: auto # in the quantity's own units, as is scale
scale: auto
shape: auto # ξ, positive for a heavy tail toward the event
