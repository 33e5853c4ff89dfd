"""The two databases: their formats, and hits that do not wait for them."""
import contextlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import MIB, SMALL, TOP, wait_for
from harness.blobs import Blob
from harness.faults import WAIT
from harness.processes import complaint_of_app
from harness.store import put

DATABASES = ("metadata", "key_value")


@pytest.mark.parametrize("database", DATABASES)
def test_a_new_database_has_every_migration_and_a_log(stack, database):
    migrations = list((TOP / "sql" / database).glob("*.sql"))
    assert stack.sql("PRAGMA user_version", database=database) == [(len(migrations),)]
    assert stack.sql("PRAGMA journal_mode", database=database) == [("wal",)]


@pytest.mark.parametrize("database", DATABASES)
def test_a_newer_database_is_refused_and_left_alone(make_stack, database):
    stack = make_stack(worker=False)
    blob = Blob(stack.client()).holding(b"body")
    stack.stop()
    [(version,)] = stack.sql("PRAGMA user_version", database=database)
    stack.sql("PRAGMA user_version = 999", database=database)

    complaint = f"{database}.db has format 999, newer than this Larder's"
    worker = stack.once(check=False)
    assert worker.returncode == 1 and complaint in worker.stderr
    assert complaint in complaint_of_app(stack.env())

    assert stack.sql("PRAGMA user_version", database=database) == [(999,)]
    stack.sql(f"PRAGMA user_version = {version}", database=database)
    stack.start()
    assert blob.get().is_hit(b"body")


def access_times(stack):
    return (stack.sql("SELECT accessed_at FROM cache_artifacts")
            + stack.sql("SELECT accessed_at FROM key_value_entries", database="key_value"))


def uses(stack):
    return [stack.sql("SELECT count(*) FROM uses", database=name)[0][0] for name in DATABASES]


def test_hits_go_on_under_a_write_lock_and_their_times_are_written_later(make_stack):
    stack = make_stack(worker=False)
    client, bodies = stack.client(), (b"small", bytes(SMALL + 1))
    blobs = [Blob(client).holding(body) for body in bodies]
    assert client.put_entry("id", [blobs[0].id]).status == 204
    stack.sql("UPDATE cache_artifacts SET accessed_at = 1")
    stack.sql("UPDATE key_value_entries SET accessed_at = 1", database="key_value")

    with contextlib.ExitStack() as locks:
        for database in DATABASES:
            locks.enter_context(stack.connect(database)).execute("BEGIN IMMEDIATE")
        client.token = stack.add_token()
        for _ in range(20):
            assert all(blob.get().is_hit(body) for blob, body in zip(blobs, bodies))
            assert client.get_entry("id").status == 200
            assert client.get_cas("absent").is_error(404)
        assert stack.is_up()
        assert access_times(stack) == [(1,)] * 3
    assert stack.metric("errors_total", kind="database") == 0

    wait_for(lambda: uses(stack) == [2, 1], "the pool to write the times")
    stack.once("maintain")
    assert min(access_times(stack)) > (1,) and uses(stack) == [0, 0]


def test_the_uses_of_what_has_gone_are_dropped(make_stack):
    stack = make_stack(worker=False)
    client = stack.client()
    assert Blob(client).holding(b"body").get().status == 200
    assert client.put_entry("id", []).status == 204 and client.get_entry("id").status == 200
    stack.restart()
    assert client.clean().status == 204
    stack.once("clean")
    assert uses(stack) == [1, 1]
    stack.once("maintain")
    assert uses(stack) == [0, 0]


def test_up_fails_while_the_storage_is_gone(make_stack):
    stack = make_stack(worker=False)
    stack.storage.rename(stack.dir / "away")
    assert stack.client().request("GET", "/up").is_error(503)
    (stack.dir / "away").rename(stack.storage)
    assert stack.is_up()


@pytest.mark.parametrize("database", DATABASES)
def test_up_fails_while_a_database_cannot_be_opened(make_stack, database):
    stack = make_stack(worker=False, FCGI_PROCESSES=1)
    path, obstacle = stack.data / f"{database}.db", stack.data / "obstacle"
    obstacle.symlink_to(stack.data)
    obstacle.rename(path)
    wait_for(lambda: stack.client().request("GET", "/up").status == 503, "/up to fail")
    assert "database is unusable" in stack.client().request("GET", "/up").json()["message"]
    path.unlink()
    wait_for(stack.is_up, "/up")


def test_no_process_writes_while_another_checkpoints(make_stack, faults):
    """That race is SQLite's WAL-reset bug. Only a checkpoint writes to the database's own file."""
    stack = make_stack(worker=False, FCGI_PROCESSES=1, **faults.settings)
    client, other = stack.client(), stack.client()
    put(other)
    with ThreadPoolExecutor() as threads, faults.on("write", "metadata.db/", WAIT, "larder-fcgi"):
        def upload_until_a_checkpoint():
            while faults.control.hits == 0:
                put(client)

        threads.submit(upload_until_a_checkpoint)
        faults.wait_for_hit()
        refused = stack.ctl("clean", other.project, check=False)
        assert "database is locked" in refused.stderr and "was not cleaned" in refused.stderr
    stack.ctl("clean", other.project)
    assert stack.sql("PRAGMA integrity_check") == [("ok",)]


def bytes_read(pids):
    return sum(int(Path(f"/proc/{pid}/io").read_text().split()[1]) for pid in pids)


@pytest.mark.uninstrumented
def test_costs_follow_the_job_and_not_the_store(make_stack):
    stack = make_stack(worker=False, FCGI_PROCESSES=1)
    client = stack.client()
    put(client)
    stack.stop()
    numbers = "WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n LIMIT 100000)"
    stack.sql(f"{numbers} INSERT INTO projects (id, name) SELECT i, 'a/' || i FROM n LIMIT 5000")
    stack.sql(f"{numbers} INSERT INTO cache_artifacts SELECT i, 'a/2/cas/00/00/' || i, 2, 0, 1, 1,"
              " NULL, 0, '', 1, 1, 0, 0, 1, NULL, NULL, NULL, NULL FROM n")
    stack.sql(f"{numbers} INSERT INTO transfers (id, key, direction, is_adopted, ticket, attempts,"
              " queued_at, due_at) SELECT i, 'a/2/cas/00/00/' || i, 1 + i % 2, 0, 1,"
              " i % 4 = 0, i, i FROM n")
    stack.sql(f"{numbers} INSERT INTO key_value_entries SELECT i, i, i, 2, 0, 1, 0, '', '',"
              " NULL, NULL, NULL FROM n", database="key_value")
    stack.start()

    before = bytes_read(stack.pool_pids())
    put(client)
    assert client.clean().status == 204
    assert stack.metric("queue_depth") == 100000 and stack.metric("queue_postponed") == 25000
    assert bytes_read(stack.pool_pids()) - before < MIB

    # A process's count takes in those of its children as they end.
    before = bytes_read(["self"])
    assert "nothing was stored" in stack.ctl("clean", "a/3", check=False).stderr
    assert bytes_read(["self"]) - before < MIB
