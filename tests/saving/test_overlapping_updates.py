"""A save never silently undoes another program's update."""

import numpy as np
import pytest
from synthetic import fitted, load_frame

from koopcast import Forecaster, KoopcastError
from koopcast.cli import update

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FRAME = load_frame(days=23, series=2)
OLD, FIRST_DAY, SECOND_DAY = FRAME.iloc[:-48], FRAME.iloc[-48:-24], FRAME.iloc[-24:]


@pytest.fixture
def folder(tmp_path):
    fitted(OLD, "seasonal_naive").save(tmp_path / "model")
    return tmp_path / "model"


def readings_held(folder):
    return np.isfinite(Forecaster.load(folder)._fitted()[1].values).sum()


def test_the_second_save_is_refused_and_its_advice_keeps_both_updates(folder):
    first, second = (Forecaster.load(folder).update(FIRST_DAY[[name]]) for name in FRAME)
    first.save(folder)
    files = {file.name: file.read_bytes() for file in folder.iterdir()}
    with pytest.raises(KoopcastError, match="Load it again and repeat this update"):
        second.save(folder / ".." / "model")
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == files
    Forecaster.load(folder).update(FIRST_DAY[["s1"]]).save(folder)
    assert readings_held(folder) == OLD.size + FIRST_DAY.size


def test_a_model_that_stays_in_memory_notices_too(folder):
    (model := fitted(OLD, "seasonal_naive")).save(folder)
    Forecaster.load(folder).update(FIRST_DAY).save(folder)
    with pytest.raises(KoopcastError, match="saved by someone else"):
        model.update(SECOND_DAY).save(folder)


def test_the_update_command_notices(cli, folder, tmp_path, monkeypatch):
    SECOND_DAY.to_csv(tmp_path / "new.csv")
    updated = update.updated

    def while_another_saves(*arguments):
        Forecaster.load(folder).update(FIRST_DAY).save(folder)
        return updated(*arguments)

    monkeypatch.setattr(update, "updated", while_another_saves)
    status, printed = cli("update", "checkpoint=model", "data.path=new.csv", "out=.")
    assert status == 2 and "saved by someone else" in printed
    assert readings_held(folder) == OLD.size + FIRST_DAY.size


def test_one_model_saves_again_and_again_and_to_other_folders(folder, tmp_path):
    model = Forecaster.load(folder)
    fitted(OLD, "linear").save(tmp_path / "copy")
    for day in (FIRST_DAY, SECOND_DAY):
        model.update(day)
        for place in (folder, folder, tmp_path / "copy"):
            model.save(place)
    assert readings_held(folder) == readings_held(tmp_path / "copy") == FRAME.size


def test_the_same_update_twice_is_no_conflict(folder):
    for model in [Forecaster.load(folder).update(FIRST_DAY) for _ in range(2)]:
        model.save(folder)
    assert readings_held(folder) == OLD.size + FIRST_DAY.size


@pytest.mark.parametrize("way", ["a new fit", "a refit and an update", "rolling back"])
def test_a_model_can_be_replaced_on_purpose(folder, way):
    model = Forecaster.load(folder)
    Forecaster.load(folder).update(FRAME).save(folder)
    if way == "a new fit":
        model = fitted(OLD, "linear")
    elif way == "a refit and an update":
        model.fit(OLD.iloc[:-24]).update(OLD)
    model.save(folder)
    assert np.array_equal(Forecaster.load(folder).predict().point, model.predict().point)
