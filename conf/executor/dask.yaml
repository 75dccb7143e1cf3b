_target_: ebm_torch.config.executors.dask_executor
address: null # a running scheduler, such as tcp://head-node:8786; null starts `cluster`
cluster:
  _target_: distributed.LocalCluster
  n_workers: 2
  threads_per_worker: 1
  dashboard_address: null
