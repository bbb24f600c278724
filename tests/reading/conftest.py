import pytest

import koopcast


@pytest.fixture
def read(tmp_path):
    def written(content, **settings):
        (path := tmp_path / "load.dat").write_bytes(content.encode() if isinstance(content, str) else content)
        return koopcast.read(path, **settings)

    return written
