"""Connections to SQLite or PostgreSQL that are durable, and that fail soon and clearly."""

import os
import selectors
import sqlite3
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import sqlalchemy as sa

# How long to wait for a lock or a connection, unless the URL says otherwise.
_WAIT_SECONDS = 10
# PostgreSQL's own limits, which are set where the server has none. The last frees the lock of a
# worker that hangs.
_SET_LIMITS = f"""
    SELECT set_config(name, seconds || 's', false)
    FROM pg_settings JOIN (VALUES
        ('lock_timeout', {_WAIT_SECONDS}),
        ('statement_timeout', {3 * _WAIT_SECONDS}),
        ('idle_in_transaction_session_timeout', {3 * _WAIT_SECONDS})
    ) AS limits (name, seconds) USING (name)
    WHERE setting = '0'
"""
_TO_NOTICE_A_LOST_SERVER = {
    "connect_timeout": str(_WAIT_SECONDS),
    "tcp_user_timeout": str(1000 * _WAIT_SECONDS),
    "keepalives_idle": str(_WAIT_SECONDS // 2),
    "keepalives_interval": "1",
}


_ENGINES: weakref.WeakSet[sa.Engine] = weakref.WeakSet()


def _close_idle_connections() -> None:
    """A forked worker must not inherit one. With SQLite, even an unused one breaks its locks."""
    for engine in list(_ENGINES):
        engine.dispose()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_close_idle_connections)


class DatabaseError(OSError):
    """The database is locked, full or out of reach. It is safe to make the same call again.

    Examples
    --------
    >>> from skaggregate import OnlineExpertAggregator
    >>> from skaggregate.serving import DatabaseError, Service
    >>> try:
    ...     Service(OnlineExpertAggregator(), "no/such/folder/scores.db")
    ... except DatabaseError as error:
    ...     print(error)
    The database sqlite:///... failed: unable to open database file...
    """


class Database:
    def __init__(self, location: str | os.PathLike[str] | sa.URL) -> None:
        url = _read_url(location)
        self.secrets = [str(url.password or ""), *url.normalized_query.get("password", ())]
        # The query is left out, as it may hold a password too.
        self.label = url.set(query={}).render_as_string(hide_password=True)
        self.is_sqlite = url.get_backend_name() == "sqlite"
        is_in_memory = self.is_sqlite and url.database in (None, "", ":memory:")
        self.path = None
        options: dict[str, Any] = {"pool_size": 5, "max_overflow": -1}
        if not self.is_sqlite:
            url = url.update_query_dict(_TO_NOTICE_A_LOST_SERVER | dict(url.query))
            options |= {"isolation_level": "READ COMMITTED"}
        elif is_in_memory:  # it lives in one connection, taken in turns
            options = {"pool_size": 1, "max_overflow": 0, "poolclass": sa.QueuePool}
            options["connect_args"] = {"check_same_thread": False}
        else:
            url = url.update_query_dict({"timeout": str(_WAIT_SECONDS)} | dict(url.query))
            if "uri" not in url.query:
                self.path = os.path.abspath(str(url.database))
        self._engine = self._autocommitting = self._start(url, options, may_close=not is_in_memory)
        if not self.is_sqlite:  # a lone statement then takes one trip to the server, and not three
            self._autocommitting = self._start(url, options | {"isolation_level": "AUTOCOMMIT"})
        self._file: tuple[int, int] | None = None

    def _start(self, url: sa.URL, options: dict[str, Any], may_close: bool = True) -> sa.Engine:
        engine = sa.create_engine(url, hide_parameters=True, **options)
        sa.event.listen(engine, "connect", _set_up_sqlite if self.is_sqlite else _set_up_server)
        if not self.is_sqlite:
            sa.event.listen(engine, "checkout", _replace_if_closed)
        weakref.finalize(self, engine.dispose)
        if may_close:
            _ENGINES.add(engine)
        return engine

    def close(self) -> None:
        self._engine.dispose()
        self._autocommitting.dispose()

    @contextmanager
    def connect(self, *, in_transaction: bool = True) -> Iterator[sa.Connection]:
        """Whatever is not committed is rolled back. Reads, or one write, need no transaction."""
        engine = self._engine if in_transaction else self._autocommitting
        try:
            if self._file:
                self._check_file()
            with engine.connect() as connection:
                if self.path and not self._file:
                    self._check_file()
                yield connection
        except sa.exc.IntegrityError:
            raise
        except (sa.exc.DBAPIError, sa.exc.TimeoutError) as error:
            if getattr(error, "connection_invalidated", False):  # so are the others, then
                self.close()
            raise self.failure(str(getattr(error, "orig", error))) from None

    def _check_file(self) -> None:
        """SQLite would go on writing to a file that has been deleted or replaced."""
        try:
            status = os.stat(str(self.path))
        except OSError as error:
            raise self.failure(f"its file is gone ({error.strerror})") from None
        file = status.st_dev, status.st_ino
        if self._file not in (None, file):
            self.close()
        self._file = file

    def failure(self, cause: str) -> DatabaseError:
        message = f"The database {self.label} failed: {cause.strip()}"
        for secret in filter(None, self.secrets):
            message = message.replace(secret, "***")
        return DatabaseError(f"{message}. Make the same call again once it is back.")


def _read_url(location: str | os.PathLike[str] | sa.URL) -> sa.URL:
    if not isinstance(location, (str, os.PathLike, sa.URL)):
        raise TypeError(f"url must be a URL or a path, got a {type(location).__name__}.")
    if not isinstance(location, sa.URL) and ":/" not in str(location)[2:]:
        return sa.URL.create("sqlite", database=os.fspath(location))
    try:
        url = sa.make_url(location if isinstance(location, sa.URL) else str(location))
    except (sa.exc.ArgumentError, ValueError):
        url = None
    if (
        url is None
        or url.get_backend_name() not in ("sqlite", "postgresql")
        or "@" in (url.host or "")
    ):
        # It is not quoted, as there is no telling which part is the password.
        raise ValueError(
            "url must be a path, 'sqlite:///path' or 'postgresql://user:password@host/database', "
            "with any special character of the password percent-encoded."
        )
    if url.drivername == "postgresql":  # the driver that the extra installs
        return url.set(drivername="postgresql+psycopg")
    return url


def _set_up_sqlite(connection: sqlite3.Connection, _: object) -> None:
    connection.execute("PRAGMA synchronous = FULL")
    # With a write-ahead log, readers never wait. The switch to it ignores SQLite's own timeout.
    (milliseconds,) = connection.execute("PRAGMA busy_timeout").fetchone()
    deadline = time.monotonic() + milliseconds / 1000
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if "locked" not in str(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.01)


def _replace_if_closed(connection: Any, *_: object) -> None:
    """A server says nothing on an idle connection but goodbye. Listening is quicker than a ping."""
    with getattr(selectors, "PollSelector", selectors.SelectSelector)() as selector:
        selector.register(connection.fileno(), selectors.EVENT_READ)
        if selector.select(timeout=0):
            raise sa.exc.DisconnectionError


def _set_up_server(connection: Any, _: object) -> None:
    cursor = connection.cursor()
    cursor.execute(_SET_LIMITS)
    cursor.close()
    connection.commit()
