"""A fleet on a Ray cluster of two nodes, both on this machine's loopback. One node is killed in the middle of the fit.

python scripts/benchmarks/two_nodes.py DATA_FOLDER

The tables must equal those of the local engine.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from fleet import write_inputs

from koopcast.runtime.environment import environment
from koopcast.runtime.ray_session import _on_loopback, _private_home

METERS, SHARD, FEEDERS = 1200, 150, 6
NODE = {"num_cpus": 1, "node_ip_address": "127.0.0.1", "resources": {"TPU": 0}}


def commands(folder: Path, out: Path) -> list[list[str]]:
    data = [f"data.path={folder}/history", f"data.metadata={folder}/metadata.csv", "data.timezone=America/Chicago"]
    steps = [
        ["train", *data, "days=1", f"shard={SHARD}"],
        ["update", f"checkpoint={out}/model", f"data.path={folder}/day1"],
        ["forecast", f"checkpoint={out}/model"],
    ]
    return [[sys.executable, "-m", "koopcast", *step, f"out={out}"] for step in steps]


def on_two_nodes(folder: Path, out: Path) -> None:
    from ray.cluster_utils import Cluster

    cluster = Cluster(initialize_head=True, head_node_args=NODE | {"include_dashboard": False})
    try:
        worker, engine = cluster.add_node(**NODE), ["engine=ray", f"engine.address={cluster.address}"]
        train, *others = commands(folder, out)
        fit = subprocess.Popen([*train, *engine])
        while (done := len(list(out.glob("model/shard-*.json")))) < 2 and fit.poll() is None:
            time.sleep(0.1)
        cluster.remove_node(worker, allow_graceful=False)
        print(f"Killed a node after {done} of {METERS // SHARD} shards.", flush=True)
        if fit.wait():
            raise SystemExit("The fit failed.")
        cluster.add_node(**NODE)
        for command in others:
            subprocess.run([*command, *engine], check=True)
    finally:
        cluster.shutdown()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(Path(sys.argv[1]), folder := Path(scratch), METERS, 1, FEEDERS)
        for command in commands(folder, folder / "local"):
            subprocess.run(command, check=True)
        with environment({"RAY_USAGE_STATS_ENABLED": "0"}), _on_loopback(), _private_home():
            on_two_nodes(folder, folder / "ray")
        for table in sorted(folder.glob("local/*.csv")):
            is_same = table.read_bytes() == (folder / "ray" / table.name).read_bytes()
            print(table.name, "is the same" if is_same else "DIFFERS")
