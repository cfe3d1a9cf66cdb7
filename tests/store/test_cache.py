import os
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from uuid import uuid4

import pytest

from markcox.storage import fingerprint
from markcox.storage.cache import build_entry, cache_key, looking_up, pruning, save_value
from markcox.storage.fingerprint import SourceChanged, read_inputs, require_unchanged


def put(cache, name, value=1):
    key = cache_key("stage", name)
    with looking_up(cache, key) as entry:
        return entry or build_entry(cache / key, partial(save_value, value))


def has(folder, name):
    return (folder / cache_key("stage", name)).exists()


DAMAGE = {
    "changed": lambda entry: next(entry.folder.iterdir()).write_bytes(b"x"),
    "missing": lambda entry: next(entry.folder.iterdir()).unlink(),
    "added": lambda entry: (entry.folder / "extra").write_text(""),
    "emptied": lambda entry: shutil.rmtree(entry.folder),
    "index cut": lambda entry: (entry.folder.parent / "index.json").write_bytes(b'{"ch\xff'),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_entry_is_made_again(tmp_path, damage):
    damage(put(tmp_path, "a", "first"))
    assert put(tmp_path, "a", "second").value() == "second"
    assert put(tmp_path, "a", "third").value() == "second"


def test_a_failed_stage_leaves_no_entry(tmp_path):
    with pytest.raises(ZeroDivisionError):
        build_entry(tmp_path / "key", lambda into: (into / "half").write_text("") / 0)
    assert not list(tmp_path.iterdir())


def test_the_first_of_two_builders_wins(tmp_path):
    build_entry(tmp_path / "key", partial(save_value, "first"))
    assert build_entry(tmp_path / "key", partial(save_value, "second")).value() == "first"


def test_pruning_keeps_this_run_and_after_a_failure_the_last_good_one(tmp_path):
    (tmp_path / "draft-killed").mkdir()
    (tmp_path / "mine").mkdir()
    with pruning(tmp_path):
        put(tmp_path, "good")
    for name in ("failed once", "failed twice"):
        with pytest.raises(ZeroDivisionError), pruning(tmp_path):
            put(tmp_path, name)
            raise ZeroDivisionError
    assert [has(tmp_path, n) for n in ("good", "failed once", "failed twice")] == [
        True,
        False,
        True,
    ]
    with pruning(tmp_path):
        put(tmp_path, "next")
    assert [has(tmp_path, n) for n in ("good", "failed twice", "next")] == [False, False, True]
    assert (tmp_path / "mine").exists()
    assert not (tmp_path / "draft-killed").exists()


def test_a_process_loads_a_value_once_for_all_its_tasks(tmp_path, monkeypatch):
    entry, loads, load = put(tmp_path, "a", uuid4()), [], pickle.load
    monkeypatch.setattr(pickle, "load", lambda file: loads.append(1) or load(file))
    with ThreadPoolExecutor(4) as pool:
        values = set(pool.map(lambda _: pickle.loads(pickle.dumps(entry)).value(), range(20)))
    assert len(values) == len(loads) == 1


def test_the_code_version_covers_source_sql_and_numeric_libraries(tmp_path, monkeypatch):
    monkeypatch.setattr(fingerprint, "_folder_of", lambda package: tmp_path)
    version = fingerprint.code_version.__wrapped__
    seen = [version()]
    for name in ("step.py", "step.sql", "factors.csv"):
        (tmp_path / name).write_text("1")
        seen.append(version())
    monkeypatch.setattr(fingerprint, "package_version", lambda name: "99")
    seen.append(version())
    assert len(set(seen)) == 5
    assert version() == seen[-1]


def test_a_file_that_changes_and_changes_back_is_noticed(tmp_path):
    path = tmp_path / "fills.csv"
    path.write_text("1")
    os.utime(path, ns=(0, 0))
    before = read_inputs([path]).values()
    require_unchanged(before, [path])
    path.write_text("2")
    path.write_text("1")
    with pytest.raises(SourceChanged, match=r"fills\.csv"):
        require_unchanged(before, [path])


def test_a_file_that_joins_a_glob_is_noticed(tmp_path):
    (tmp_path / "new.csv").write_text("1")
    with pytest.raises(SourceChanged, match=r"new\.csv"):
        require_unchanged([], [tmp_path / "new.csv"])
