_target_: ebm_torch.baselines.form.Form
step: auto # of the finite differences, in standard deviations
