_target_: ebm_torch.baselines.Bus
samples: auto # at each level
survival: auto
thinning: auto
