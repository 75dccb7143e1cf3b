_target_: ebm_torch.problems.load_capacity
components: 10
threshold: 0.0
