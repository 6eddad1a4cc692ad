"""Crashes, workers that race, and a database that is locked, full or lost."""

import multiprocessing
import os
import socket
import sqlite3
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import numpy as np
import pytest
import sqlalchemy as sa
from numpy.testing import assert_array_equal

from skaggregate import OnlineExpertAggregator
from skaggregate.serving import DatabaseError, Service

# A forked worker starts at once, with the compiled code loaded.
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
pytestmark = pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")


def aggregator():
    return OnlineExpertAggregator({"half": lambda X: X[:, 0] / 2, "one": lambda X: X[:, 0] ** 0})


def rows(ids):
    return np.array(ids, dtype=float)[:, None] % 7


def labels(ids):
    return np.array(ids) % 5.0


def assert_learned_once(service, ids):
    losses = [((rows(ids)[:, 0] / 2 - labels(ids)) ** 2).sum(), ((1 - labels(ids)) ** 2).sum()]
    learned = service.aggregator_  # read once, since a second reading may mend the first
    assert learned.cumulative_losses_.tolist() == losses
    assert learned.n_rounds_ == service.status().labelled == len(ids)


@forks
def test_a_killed_worker_loses_nothing_acknowledged_and_learns_nothing_twice(start, url):
    def work(first, acknowledge):
        service = opened_before_the_fork if first % 2 else Service(aggregator(), url)
        for i in range(first, 10**6, 3):
            ids = [i, i + 1, i + 2]
            acknowledge.send(("issued", i, service.issue(rows(ids), ids).predictions))
            service.learn(ids, labels(ids))
            acknowledge.send(("learned", i, None))

    aggregator().fit(rows([1]), [1.0])
    context = multiprocessing.get_context("fork")
    rng = np.random.default_rng(0)
    answers, first = {}, 0
    opened_before_the_fork = start(aggregator())
    for _ in range(12):
        heard, acknowledge = context.Pipe(duplex=False)
        worker = context.Process(target=work, args=(first, acknowledge))
        worker.start()
        acknowledge.close()
        assert heard.poll(60)
        time.sleep(rng.uniform(0, 0.05))
        worker.kill()
        worker.join()
        with suppress(EOFError), heard:
            while True:
                what, i, predictions = heard.recv()
                if what == "issued":
                    assert_array_equal(answers.setdefault(i, predictions), predictions)
                else:
                    first = i + 3  # what was not acknowledged is sent again
        service = start(aggregator())
        assert service.status().labelled in (first, first + 3)
        assert_learned_once(service, range(service.status().labelled))
        service.close()

    twin = aggregator()
    for i in range(0, first, 3):
        record = twin.issue(rows([i, i + 1, i + 2]))
        assert record.predictions == pytest.approx(answers[i], rel=1e-9)
        twin.partial_fit_issued(record, labels([i, i + 1, i + 2]))
    assert first > 0


@forks
def test_processes_and_threads_agree_and_skip_no_label(start, url):
    n_ids = 300
    context = multiprocessing.get_context("fork")
    together = context.Barrier(4, timeout=120)
    results = context.SimpleQueue()

    def thread(service, seed):
        answers, n_learned = {}, 0
        for ids in np.random.default_rng(seed).permutation(n_ids).reshape(-1, 10).tolist():
            answers |= dict(zip(ids, service.issue(rows(ids), ids).predictions, strict=True))
            n_learned += service.learn(ids, labels(ids)).learned
        return [answers[i] for i in range(n_ids)], n_learned

    def process(number):
        try:
            together.wait()
            service = Service(aggregator(), url)  # they also race to make the tables
            with ThreadPoolExecutor(2) as pool:
                outcomes = list(pool.map(thread, [service] * 2, [number, number + 4]))
            together.wait()
            results.put((outcomes, service.aggregator_.weights_))
        except Exception:
            together.abort()
            results.put(traceback.format_exc())

    aggregator().fit(rows([1]), [1.0])
    workers = [context.Process(target=process, args=(number,)) for number in range(4)]
    for worker in workers:
        worker.start()
    reports = [results.get() for _ in workers]
    for worker in workers:
        worker.join()
    results.close()
    assert not [report for report in reports if isinstance(report, str)]

    service = start(aggregator())
    assert_learned_once(service, range(n_ids))
    threads = [outcome for outcomes, _ in reports for outcome in outcomes]
    assert sum(n_learned for _, n_learned in threads) == n_ids
    assert all(answers == threads[0][0] for answers, _ in threads)
    for _, weights in reports:
        assert_array_equal(weights, service.aggregator_.weights_)


def impatient(url):
    if url.startswith("sqlite"):
        return f"{url}?timeout=0.1"
    url = sa.make_url(url)
    return url.update_query_dict({"options": f"{url.query['options']} -clock_timeout=100"})


def test_a_locked_database(start, url, outside):
    service = start(aggregator(), at=impatient(url))
    service.issue(rows([1]), [1])
    outside.exec_driver_sql("UPDATE skaggregate_services SET lesson = lesson")
    with pytest.raises(DatabaseError, match="lock"):
        service.learn([1], labels([1]))
    outside.rollback()
    service.learn([1], labels([1]))
    assert_learned_once(service, [1])


def test_the_wait_for_a_lock_is_ten_seconds_by_default(start, url):
    waits = []
    query = "PRAGMA busy_timeout" if url.startswith("sqlite") else "SHOW lock_timeout"

    def note(connection):
        waits.append(connection.connection.driver_connection.execute(query).fetchone()[0])

    sa.event.listen(sa.Engine, "engine_connect", note)
    try:
        start(aggregator())
    finally:
        sa.event.remove(sa.Engine, "engine_connect", note)
    assert set(waits) in ({10_000}, {"10s"})


def test_a_full_database(start, url, outside):
    service = start(aggregator())
    ids = list(range(3000))
    service.issue(rows(ids), ids)
    more = [i + 3000 for i in ids]

    def limit_pages(connection):
        connection.connection.driver_connection.execute("PRAGMA max_page_count = 1")

    if url.startswith("sqlite"):
        sa.event.listen(sa.Engine, "engine_connect", limit_pages)
    else:
        outside.exec_driver_sql(
            """CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS
            $$ BEGIN RAISE disk_full USING MESSAGE = 'the disk is full'; END $$;
            CREATE TRIGGER no_room BEFORE INSERT OR UPDATE ON skaggregate_requests
            FOR EACH ROW EXECUTE FUNCTION no_room()"""
        )
        outside.commit()
    try:
        with pytest.raises(DatabaseError, match="full"):
            service.issue(rows(more), more)
        with pytest.raises(DatabaseError, match="full"):
            service.learn(ids, labels(ids))
    finally:
        if url.startswith("sqlite"):
            sa.event.remove(sa.Engine, "engine_connect", limit_pages)
            service.close()  # the limit lasts as long as a connection
        else:
            outside.exec_driver_sql("DROP FUNCTION no_room CASCADE")
            outside.commit()
    assert service.status().waiting == 3000
    service.learn(ids, labels(ids))
    assert_learned_once(service, ids)


@pytest.mark.skipif(os.name == "nt", reason="Windows does not let an open file move")
def test_a_lost_file_and_a_restored_backup(tmp_path):
    folder = tmp_path / "data"
    folder.mkdir()
    with closing(Service(aggregator(), folder / "scores.db")) as service:
        service.issue(rows([1, 2]), [1, 2])
        service.learn([1], labels([1]))
        live = sqlite3.connect(folder / "scores.db")
        with closing(live), closing(sqlite3.connect(tmp_path / "backup.db")) as backup:
            live.backup(backup)
        folder.rename(tmp_path / "away")
        with pytest.raises(DatabaseError, match="its file is gone"):
            service.learn([2], labels([2]))
        (tmp_path / "away").rename(folder)
        service.learn([2], labels([2]))
        assert_learned_once(service, [1, 2])

        service.close()
        (tmp_path / "backup.db").replace(folder / "scores.db")
        assert_learned_once(service, [1])


class Relay:
    """A connection to the test's own server, on loopback, that can be cut and mended."""

    def __init__(self, server):
        self.server = server
        self.port = 0
        self.mend()

    def mend(self):
        listener = socket.create_server(("127.0.0.1", self.port))
        self.port = listener.getsockname()[1]
        self.sockets = [listener]
        threading.Thread(target=self._accept, args=(listener,), daemon=True).start()

    def cut(self):
        for end in self.sockets:
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()

    def _accept(self, listener):
        with suppress(OSError):
            while True:
                ends = listener.accept()[0], socket.create_connection(self.server)
                self.sockets += ends
                for pair in (ends, ends[::-1]):
                    threading.Thread(target=self._pass_on, args=pair, daemon=True).start()

    def _pass_on(self, source, sink):
        with suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)


@pytest.mark.parametrize("url", ["postgresql"], indirect=True)
def test_a_lost_server_and_its_password(start, url):
    url = sa.make_url(url)
    relay = Relay((url.host, url.port or 5432))
    password = url.password or "sesame"
    service = start(aggregator(), at=url.set(host="127.0.0.1", port=relay.port, password=password))
    service.issue(rows([1, 2]), [1, 2])
    relay.cut()
    with pytest.raises(DatabaseError, match=r"postgresql.*connection") as caught:
        service.learn([1], labels([1]))
    assert password not in repr(service) + "".join(traceback.format_exception(caught.value))
    relay.mend()
    service.learn([1], labels([1]))
    relay.cut()
    relay.mend()  # a restart between two calls is not even noticed
    service.learn([2], labels([2]))
    assert_learned_once(service, [1, 2])
    relay.cut()


@pytest.mark.parametrize(
    "form", ["postgresql://me:{}@:port/db", "postgres ql://me:{}@/db", "mysql://me:{}@/db"]
)
def test_a_url_that_cannot_be_read_is_not_shown(form):
    password = "open" + "sesame"
    with pytest.raises(ValueError, match="url must be") as caught:
        Service(aggregator(), form.format(password))
    assert password not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("n_later", [1, 3])
def test_a_worker_that_idles_through_a_restore_follows_the_new_history(tmp_path, n_later):
    idle, busy = (Service(aggregator(), tmp_path / "scores.db") for _ in range(2))
    idle.issue(rows(range(9)), range(9))
    idle.learn([0], labels([0]))
    live, backup = sqlite3.connect(tmp_path / "scores.db"), sqlite3.connect(":memory:")
    with closing(idle), closing(busy), closing(live), closing(backup):
        live.backup(backup)
        idle.learn([8], labels([8]))
        backup.backup(live)
        for i in range(1, 1 + n_later):
            busy.learn([i], labels([i]))
        assert_learned_once(idle, range(1 + n_later))


def test_requests_that_expire_while_a_worker_catches_up_are_not_skipped(start, clock):
    idle, busy = start(aggregator(), keep=None), start(aggregator(), keep="1h")
    busy.issue(rows(range(3)), range(3))
    busy.learn([0], labels([0]))  # the first label makes a checkpoint
    busy.learn([1, 2], labels([1, 2]))
    late = []

    def expire_before_the_replay(connection, cursor, statement, *_):
        if "ORDER BY skaggregate_requests.lesson" in statement and not late:
            clock.now += 7200
            late.append(busy.status().expired)

    sa.event.listen(sa.Engine, "before_cursor_execute", expire_before_the_replay)
    try:
        assert idle.aggregator_.n_rounds_ == 3
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", expire_before_the_replay)
    assert late == [3]
