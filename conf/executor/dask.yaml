_target_: ebm_torch.config.executors.dask_executor
address: null # of a running scheduler; null starts a cluster on this machine
workers: auto # the size of that local cluster
