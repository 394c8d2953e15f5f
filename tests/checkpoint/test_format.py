"""The file itself: what it gives back, and what it refuses without touching."""

import dataclasses
import functools
import io
import pickle
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from pyomo_tunable.checkpoint import Checkpoint, container
from pyomo_tunable.errors import CheckpointError
from pyomo_tunable.record import Record

VERSION_1 = Path(__file__).with_name("version1.checkpoint")
START, NO_KEY = np.array([-1.0, -0.5]), np.empty(0)
# What version1.checkpoint holds.
RECORDS = [
    Record("box", "value", START, NO_KEY, {"result": np.array([6.356530659712633, 1.25])}),
    Record(
        "box",
        "jacobian",
        START,
        NO_KEY,
        {"result": np.array([[-4.25, -2.893469340287367], [-2.0, -1.0]])},
    ),
    Record("box", "hessian", START, np.array([0.0, 1.0]), {"result": 2 * np.eye(2)}),
    Record("box", "value", np.array([2.0, 40.0]), NO_KEY, {}, "Block 'box': value failed: Δ"),
    Record(
        "box",
        "surrogate",
        START,
        np.array([1.0, 0.0]),
        {
            "basis": np.asfortranarray(np.arange(6, dtype=np.float32).reshape(3, 2)),
            "size": np.array(2),
            "mesh": np.array(["coarse", "fine"]),
            "empty": np.empty((0, 3), dtype=bool),
        },
    ),
]


def plain(records):
    def arrays(record):
        return [(k, a.dtype, a.shape, a.tolist()) for k, a in record.arrays.items()]

    return [(r.block, r.kind, r.x.tolist(), r.key.tolist(), arrays(r), r.failure) for r in records]


def stored(path, problem):
    with Checkpoint(path, problem) as checkpoint:
        return plain(checkpoint.records())


def assert_refused(path, problem, cause):
    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    with pytest.raises(CheckpointError, match=cause) as refusal:
        Checkpoint(path, problem)
    assert str(path) in str(refusal.value)
    assert {file: file.read_bytes() for file in path.parent.iterdir()} == before


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


@pytest.fixture
def written(path):
    return Path(shutil.copy(VERSION_1, path))


def test_version_1_opens_whole_and_takes_more(written, disc):
    with Checkpoint(written, disc.problem()) as checkpoint:
        assert plain(checkpoint.records()) == plain(RECORDS)
        assert checkpoint.warnings == []
        checkpoint.append(RECORDS[0])
    assert stored(written, disc.problem()) == plain([*RECORDS, RECORDS[0]])


@pytest.mark.parametrize("exists", [False, True])
def test_a_new_file_gives_back_what_it_was_given(path, disc, monkeypatch, exists):
    monkeypatch.setattr(container, "PART_BYTES", 100)
    if exists:
        path.touch()
    with Checkpoint(path, disc.problem()) as checkpoint:
        for record in RECORDS:
            checkpoint.append(record)
    assert stored(path, disc.problem()) == plain(RECORDS)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"name": "reactor"}, "blocks .'box'., not .'reactor'."),
        ({"input_names": ["x[1]", "x[0]"]}, "inputs"),
        ({"output_names": ["cost", "height"]}, "outputs.*height"),
        ({"identity": "finer mesh"}, "identity '', not 'finer mesh'"),
    ],
)
def test_another_model_is_refused(written, disc, change, cause):
    assert_refused(written, disc.problem(**change), f"another model.*{cause}")


@pytest.mark.parametrize(
    "change",
    [{"start": (0.0, 0.0)}, {"radius": 2}, {"weight": 5}, {"limit": 3}, {"jacobian": None}],
)
def test_the_same_block_is_recognised_in_any_model(written, disc, change):
    assert stored(written, disc.problem(**change)) == plain(RECORDS)


def test_blocks_may_come_and_go(written, disc):
    def with_blocks(*changes):
        blocks = [disc.problem(**change).blocks[0] for change in changes]
        return dataclasses.replace(disc.problem(), blocks=blocks)

    pump = dataclasses.replace(RECORDS[0], block="pump")
    with Checkpoint(written, with_blocks({}, {"name": "pump"})) as checkpoint:
        checkpoint.append(pump)
    assert stored(written, with_blocks({"name": "pump"})) == plain([pump])
    assert stored(written, disc.problem()) == plain(RECORDS)
    assert_refused(
        written, with_blocks({}, {"name": "pump", "identity": "new"}), "'pump'.*identity"
    )


def npy(*arrays):
    buffer = io.BytesIO()
    for array in arrays:
        np.save(buffer, array)
    return buffer.getvalue()


VALUE = '{"block": "box", "kind": "value", "failure": null, "arrays": ["result"]}'
SOUND = npy(START, NO_KEY, np.ones(2))


@pytest.mark.parametrize(
    ("number", "header", "data"),
    [
        (0, "{}", SOUND),
        (0, '{"blocks": {"box": {}}}', SOUND),
        (1, "{}", SOUND),
        (1, "[]", SOUND),
        (1, "", SOUND),
        (1, VALUE.replace("box", "unknown"), SOUND),
        (1, VALUE, SOUND.replace(b"(2,), }" + b" " * 15, b"(9999999999999999,), }")),
        (1, VALUE, npy(START)),
        (1, VALUE, npy(np.ones(3), NO_KEY, np.ones(2))),
        (1, VALUE, npy(START, NO_KEY, np.ones(3))),
        (1, VALUE, npy(START, NO_KEY, np.array(["a", "b"]))),
    ],
    ids=range(11),
)
def test_nonsense_with_a_right_checksum_is_refused(written, disc, number, header, data):
    with closing(sqlite3.connect(written)) as database, database:
        entry = (header, container._checksum(header, data), number)
        database.execute("UPDATE entries SET header = ?, checksum = ? WHERE number = ?", entry)
        database.execute("UPDATE parts SET data = ? WHERE entry = ?", (data, number))
    for _ in range(2):  # the lock was released
        assert_refused(written, disc.problem(), f"damaged: entry {number}")


def test_a_newer_format_is_refused(written, disc):
    run_sql(written, "PRAGMA user_version = 2")
    assert_refused(written, disc.problem(), "newer format version 2")


@pytest.mark.parametrize(
    "content", [b"\n", b"x,y\n1,2\n", pickle.dumps({"x": [1.0]}), bytes(4096), b"SQLite format 3\0"]
)
def test_a_foreign_file_is_refused(path, disc, content):
    path.write_bytes(content)
    assert_refused(path, disc.problem(), "not a checkpoint")


def test_a_foreign_database_is_refused(path, disc):
    run_sql(path, "PRAGMA journal_mode = WAL; CREATE TABLE entries (x)")
    assert_refused(path, disc.problem(), "not a checkpoint")


@pytest.mark.parametrize(
    "script",
    [
        "DELETE FROM entries WHERE number = 2",
        "DELETE FROM entries WHERE number = 5",
        "DELETE FROM parts WHERE entry = 1",
        "UPDATE entries SET header = replace(header, 'value', 'jacobian')",
        "UPDATE parts SET data = 'text'",
        "DROP TABLE parts",
        "PRAGMA user_version = 0",
    ],
)
def test_an_edited_file_is_refused(written, disc, script):
    run_sql(written, script)
    assert_refused(written, disc.problem(), "damaged")


@pytest.mark.parametrize(
    "mangle",
    [
        lambda data: data[:80],
        lambda data: data[: len(data) // 2],
        lambda data: data[:-1],
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: b"\xef\xbb\xbf" + data,
        lambda data: data.decode(errors="replace").encode(),
    ],
    ids=["stub", "half", "last byte", "line ends", "byte-order mark", "saved as text"],
)
def test_a_badly_copied_file_is_refused(written, disc, mangle):
    written.write_bytes(mangle(written.read_bytes()))
    assert_refused(written, disc.problem(), "damaged")


def test_no_flipped_bit_changes_a_result(written, disc):
    original, problem, random = written.read_bytes(), disc.problem(), np.random.default_rng(0)
    used = np.flatnonzero(np.frombuffer(original, dtype=np.uint8))
    refusals = 0
    for place in [*range(110), *random.choice(used, 200)]:
        damaged = bytearray(original)
        damaged[place] ^= 1 << random.integers(8)
        written.write_bytes(damaged)
        try:
            assert stored(written, problem) == plain(RECORDS)
        except CheckpointError:
            refusals += 1
            assert written.read_bytes() == damaged
    assert refusals > 200


def test_a_path_that_cannot_be_a_file_is_refused(tmp_path, disc):
    with pytest.raises(CheckpointError, match="not a regular file"):
        Checkpoint(tmp_path, disc.problem())
    with pytest.raises(CheckpointError, match="folder does not exist"):
        Checkpoint(tmp_path / "missing" / "run", disc.problem())


def test_one_process_cannot_open_a_file_twice(written, disc):
    with Checkpoint(written, disc.problem()), pytest.raises(CheckpointError, match="in use"):
        Checkpoint(written, disc.problem())
    assert stored(written, disc.problem()) == plain(RECORDS)


@pytest.mark.parametrize("state", [{"solver": object()}, {3: np.ones(2)}, None])
def test_a_state_that_would_need_pickle_is_refused(written, disc, state):
    with Checkpoint(written, disc.problem()) as checkpoint:
        with pytest.raises(TypeError, match="Block 'box': save returned"):
            checkpoint.append(dataclasses.replace(RECORDS[-1], arrays=state))
        checkpoint.append(RECORDS[0])
    assert stored(written, disc.problem()) == plain([*RECORDS, RECORDS[0]])


def shifted(shift):
    calls = 0

    def simulate(x):
        nonlocal calls
        calls += 1
        return x - shift

    return simulate


class Simulator:
    def value(self, x):
        return x

    def __call__(self, x):
        return 2 * x


@pytest.mark.parametrize(
    ("first", "second", "warned"),
    [
        (shifted(1.0), shifted(1.0), False),
        (shifted(1.0), shifted(2.0), True),
        (lambda x: x**2, lambda x: x**3, True),
        (lambda x: np.sin(x), lambda x: np.cos(x), True),
        (functools.partial(np.add, 1), functools.partial(np.add, 2), True),
        (Simulator().value, Simulator().value, False),
        (Simulator().value, Simulator(), True),
        (shifted(np.ones(2)), shifted(np.ones(2)), False),
        (shifted(np.ones(2)), shifted(np.array([1, 1.001])), True),
    ],
)
def test_an_edited_simulator_draws_a_warning(path, disc, first, second, warned):
    first(START)
    with Checkpoint(path, disc.problem(value=first)) as checkpoint:
        checkpoint.append(RECORDS[0])
    with Checkpoint(path, disc.problem(value=second)) as checkpoint:
        assert ["Block 'box'" in warning for warning in checkpoint.warnings] == [True] * warned


def test_a_mended_jacobian_draws_a_warning(path, disc):
    with Checkpoint(path, disc.problem(jacobian=lambda x: -disc.jacobian(x))) as checkpoint:
        checkpoint.append(RECORDS[1])
    with Checkpoint(path, disc.problem()) as checkpoint:
        assert ["its jacobian function" in warning for warning in checkpoint.warnings] == [True]
