kind: ray
threads: null  # torch's threads for each task; null for what engine=local would use, so that both give the same numbers
address: null  # an existing cluster; null starts a local Ray, bound to loopback
workers: null  # how many workers a local Ray has; null for one on each core
retries: 3  # how often a task is tried again if its worker dies
