_target_: lightning.pytorch.loggers.CSVLogger
name: ""
_folder_: logs  # under out
