"""`koopcast run`."""

import sys

from koopcast.cli.command_run import CommandRun, ExitStatus
from koopcast.job.cycle import run_cycle


def run(job: CommandRun) -> ExitStatus:
    result = run_cycle(job.config, job.out)
    print(*result._summary, sep="\n")
    for cause in result.causes:
        print(f"Degraded: {cause}", file=sys.stderr)
    print(f"The newest forecast is in {result.folder}")
    return ExitStatus(result.status)
