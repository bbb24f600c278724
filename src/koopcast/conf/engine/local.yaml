kind: local
threads: null  # for each task; null for torch's default, up to 4
