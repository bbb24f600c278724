kind: local
workers: null  # how many processes share a fleet's shards; null for one on each core
threads: null  # torch's threads for each task; null for torch's default, up to 4
