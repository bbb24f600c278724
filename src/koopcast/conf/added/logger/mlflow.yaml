_target_: koopcast.fitting.logs.mlflow_logger
experiment_name: koopcast
tracking_uri: null  # null for MLFLOW_TRACKING_URI, or else for a SQLite file in the folder
_folder_: mlflow  # under out
