"""What a local Ray is started with. `ray.init` is a mock here, so nothing starts."""

import ntpath
import os

import pytest
import ray
from ray._private import ray_constants, services

from koopcast import KoopcastError
from koopcast.runtime.ray_session import ray_session


@pytest.fixture
def starts(monkeypatch):
    """What Ray would have found at each start, in a program that imported it first."""
    seen = []

    def init(address, **options):
        bound = options.get("_node_ip_address") and services.resolve_ip_for_localhost(options["_node_ip_address"])
        home_files = [paths.expanduser("~") + "/ray_bootstrap_config.yaml" for paths in (os.path, ntpath)]
        seen.append({"bound": bound, "guarded": list(map(os.path.isfile, home_files))})

    monkeypatch.setattr(ray_constants, "ENABLE_RAY_CLUSTER", True)
    monkeypatch.setattr(ray._private.worker, "_global_node", None)
    monkeypatch.setattr(services, "node_ip_address_from_perspective", lambda *_: "the machine's own address")
    for name, mock in (("init", init), ("is_initialized", lambda: False), ("shutdown", lambda: None)):
        monkeypatch.setattr(ray, name, mock)
    return seen


@pytest.mark.parametrize("address", [None, "local"])
def test_it_is_on_loopback_and_guarded_on_any_system(starts, address):
    before = dict(os.environ)
    with ray_session(address, 1):
        assert starts == [{"bound": "127.0.0.1", "guarded": [True, True]}]
    assert ray_constants.ENABLE_RAY_CLUSTER and dict(os.environ) == before


def test_it_does_not_start_if_it_cannot_be_kept_on_loopback(starts, monkeypatch):
    monkeypatch.delattr(ray_constants, "ENABLE_RAY_CLUSTER")
    with pytest.raises(KoopcastError, match="loopback"), ray_session(None, 1):
        pass
    assert not starts


def test_it_does_not_start_if_its_home_cannot_be_moved(starts, monkeypatch, tmp_path):
    monkeypatch.setattr(os.path, "expanduser", lambda path: path.replace("~", str(tmp_path)))
    with pytest.raises(KoopcastError, match="metadata"), ray_session(None, 1):
        pass
    assert not starts
