# Every key is described in docs/configuration.md. `auto` leaves the choice to the method.
defaults:
  - _self_
  - problem: four_branch
  - method: default
  - potential: rbf
  - p_ref: auto
  - emulator: auto
  - sampler: auto
  - optimizer: sgd_momentum
  - logger: csv
  - callbacks: ksd
  - trainer: cpu
  - executor: none
  - experiment: null
  - override hydra/job_logging: none

budget: 10000 # the most model calls
seed: 0
target_cov: null # stop as soon as the coefficient of variation is this small
workers: 1 # processes that run the model
on_failure: raise # raise | event | safe
resume: null # the folder of a run to go on with
reuse: null # earlier calls to learn from: a run folder or a CSV file, or a list of them
progress: true

hydra:
  job:
    name: ebm-torch
  # Microseconds keep runs that start together apart.
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  callbacks:
    folder_guard:
      _target_: ebm_torch.cli.folders.FolderGuard
  help:
    header: |
      Estimate a rare-event probability with a 95 % interval.

        ebm-torch problem=four_branch budget=20000 seed=1   a built-in problem
        ebm-torch problem=my/beam.yaml workers=4            your own problem
        ebm-torch check my/beam.yaml                        try its model at a few points
        ebm-torch resume=<run folder>                       go on with a run
        ebm-torch report <run folder>                       write its report for a client
        ebm-torch -m p_ref=normal,gumbel seed=0,1           a sweep
    footer: |
      Hydra's own flags are listed by --hydra-help.
