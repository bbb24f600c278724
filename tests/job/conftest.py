import shutil

import pytest
from jobs import SmallJob


@pytest.fixture(scope="session")
def started_jobs(tmp_path_factory):
    return {}


@pytest.fixture
def started(started_jobs, tmp_path_factory, tmp_path):
    """Gives a copy of a job that has run on mornings 0 and 1. Each kind is made once."""

    def copy(name="job", **keys):
        if (kind := repr(keys)) not in started_jobs:
            job = started_jobs[kind] = SmallJob(tmp_path_factory.mktemp("started"), **keys)
            assert [job.morning(morning).status for morning in (0, 1)] == [0, 0]
        shutil.copytree(started_jobs[kind].folder, tmp_path / name, symlinks=True)
        return SmallJob(tmp_path / name, **keys)

    return copy
