"""Whole-process times of the demo and of daily use, beside a bare `import torch`.

python scripts/benchmarks/startup.py
"""

import statistics
import subprocess
import sys
import tempfile
import time

COMMANDS = {
    "import torch": ["-c", "import torch"],
    "koopcast --help": ["-m", "koopcast", "--help"],
    "the demo": ["-m", "koopcast", "forecast", "out=demo"],
    "forecast checkpoint=": ["-m", "koopcast", "forecast", "checkpoint=demo/model", "out=daily"],
}


def main(repeats: int = 5) -> None:
    seconds = {name: [] for name in COMMANDS}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(repeats):
            for name, arguments in COMMANDS.items():
                began = time.perf_counter()
                subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
                seconds[name].append(time.perf_counter() - began)
    medians = {name: statistics.median(times) for name, times in seconds.items()}
    for name, median in medians.items():
        print(f"{name}: {median:.2f} s, {median / medians['import torch']:.1f}x import torch")


if __name__ == "__main__":
    main()
