_target_: ebm_torch.baselines.Bus
