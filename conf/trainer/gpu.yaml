accelerator: gpu
devices: 1 # or a list with one GPU's index
