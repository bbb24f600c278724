kind: local
threads: null  # torch's threads for each task; null for torch's default, up to 4
