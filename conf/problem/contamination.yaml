_target_: ebm_torch.problems.contamination
threshold: 20.0
