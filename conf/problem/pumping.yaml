_target_: ebm_torch.problems.pumping
threshold: 9.0e-6 # m/s
