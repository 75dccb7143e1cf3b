_target_: ebm_torch.baselines.Bus
samples: auto # at each level
survival: auto
levels: auto # a list of fixed thresholds, in the quantity's own units
thinning: auto
