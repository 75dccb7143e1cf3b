_target_: ebm_torch.problems.four_branch
threshold: 2.0
