"""Saves and loads the weights of a pretrained network."""

from pathlib import Path

import safetensors
import safetensors.torch
import torch

from koopcast.errors import KoopcastError
from koopcast.models.pretrained.network import Network
from koopcast.runtime.files import replacing

WEIGHTS_FILE = "weights.safetensors"
SHIPPED = Path(__file__).with_name(WEIGHTS_FILE)
# The file's metadata. Add a mark whenever the network's inputs or layers change.
_MARK = {"koopcast": "network 2"}
_MARK_WITHOUT_DMD_LAYER = {"koopcast": "network 1"}


def save_network(network: Network, path: Path) -> None:
    with replacing(path) as stream:
        stream.write(safetensors.torch.save(network.state_dict(), _MARK))


def load_network(path: str | None, key: str) -> Network:
    """`path` is a file, its folder, or None for the shipped weights. `key` names the setting in error messages."""
    if not isinstance(path, str | None):
        raise KoopcastError(f"{key} must be a path, or null for the weights that come with koopcast, not {path!r}.")
    file = SHIPPED if path is None else Path(path).expanduser()
    file = file / WEIGHTS_FILE if file.is_dir() else file
    if not file.is_file():
        raise KoopcastError(f"{key}: there is no file at {file}. `koopcast pretrain` writes one.")
    try:
        with safetensors.safe_open(file, "pt") as opened:
            mark, state = opened.metadata(), {name: opened.get_tensor(name) for name in opened.keys()}  # noqa: SIM118
        if mark not in (_MARK, _MARK_WITHOUT_DMD_LAYER):
            raise ValueError("it is not marked as one")
        with torch.device("meta"):  # the sizes come from the file, so nothing is allocated until they all agree
            network = Network(**Network.sizes_in(state))
        network.load_state_dict({name: weights.float() for name, weights in state.items()}, assign=True)
        if not all(weights.isfinite().all() for weights in network.parameters()):
            raise ValueError("some weights are not finite")
    except (OSError, LookupError, ValueError, RuntimeError, safetensors.SafetensorError) as error:
        cause = str(error).splitlines()[0]
        raise KoopcastError(f"{key}: {file} is not a network from `koopcast pretrain` ({cause}).") from None
    return network if network.sizes["observables"] else _with_shipped_layer(network)


def _with_shipped_layer(network: Network) -> Network:
    """A network that has no DMD layer, with the shipped network's. The layer needs nothing of the rest."""
    layer = load_network(None, "The shipped weights").response
    with torch.random.fork_rng(devices=[]):
        whole = Network(**network.sizes | {"observables": layer.lifting.observables})
    whole.load_state_dict(network.state_dict(), strict=False)
    whole.response = layer
    return whole
