_target_: ebm_torch.problems.contamination
