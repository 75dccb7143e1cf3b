_target_: pytorch_lightning.loggers.CSVLogger
save_dir: auto # the run folder
