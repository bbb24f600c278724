kind: ray
threads: null  # for each task; null for what engine=local would use, so that both give the same numbers
address: null  # an existing cluster; null starts a local Ray, bound to loopback
workers: null  # of a local Ray; null for one a core
retries: 3  # for a task whose worker dies
