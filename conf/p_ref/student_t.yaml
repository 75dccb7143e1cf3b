_target_: ebm_torch.references.StudentT
loc: auto # in the quantity's own units, as is scale
scale: auto
df: auto
