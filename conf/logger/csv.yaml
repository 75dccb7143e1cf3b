_target_: pytorch_lightning.loggers.CSVLogger
save_dir: ${run_folder:}
name: logs
