"""The tables of a service, and every query on them.

`requests` holds what was served under each id, and later its label. A *lesson* is one call that
changed the weights or the experts. Its writer first locks the service's row by raising the count
of lessons, so lessons commit in the order of their numbers and no reader can skip one. A
checkpoint holds the state after some lesson, and only later lessons need to be replayed.

Times are microseconds since 1970, in UTC. A change to any of this needs a new FORMAT.
"""

import hashlib
import secrets
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy.schema import CreateIndex, CreateTable

FORMAT = 1
_IDS_IN_A_QUERY = 1000
_ROWS_IN_A_DELETION = 20_000
_LOCK_FOR_CREATING = 0x736B6167  # any number will do, if other programs are unlikely to use it

_schema = sa.MetaData()
_services = sa.Table(
    "skaggregate_services",
    _schema,
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("format", sa.Integer, nullable=False),
    sa.Column("service", sa.Integer, nullable=False, unique=True),
    sa.Column("settings", sa.Text, nullable=False),
    sa.Column("lesson", sa.BigInteger, nullable=False, default=0),
    sa.Column("checkpoint", sa.BigInteger, nullable=False, default=0),
    # The sum of `stamp_of` the lessons since the checkpoint. It tells a worker if a backup has been
    # restored, after which the same numbers stand for other lessons.
    sa.Column("stamp", sa.BigInteger, nullable=False, default=0),
    sa.Column("n_expired", sa.BigInteger, nullable=False, default=0),
    sa.Column("labelled_at", sa.BigInteger),
)
_checkpoints = sa.Table(
    "skaggregate_checkpoints",
    _schema,
    sa.Column("service", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("lesson", sa.BigInteger, nullable=False),
    sa.Column("state", sa.Text, nullable=False),
)
# What the numbers of a request stand for. Many requests share one layout.
_layouts = sa.Table(
    "skaggregate_layouts",
    _schema,
    sa.Column("layout", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("text", sa.Text, nullable=False),
)
_requests = sa.Table(
    "skaggregate_requests",
    _schema,
    sa.Column("service", sa.Integer, primary_key=True),
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("issued_at", sa.BigInteger, nullable=False),
    sa.Column("place", sa.Integer, nullable=False),  # in its call
    sa.Column("layout", sa.BigInteger, nullable=False),
    sa.Column("numbers", sa.LargeBinary, nullable=False),
    sa.Column("lesson", sa.BigInteger),
    sa.Column("turn", sa.Integer),  # in its lesson
    sa.Column("labelled_at", sa.BigInteger),
    sa.Column("label", sa.Text),  # in JSON: the first, which was learned
    sa.Column("correction", sa.Text),  # the latest, if another came
    sa.Column("sample_weight", sa.Double),
    sa.Index("skaggregate_requests_by_time", "service", "issued_at", "place"),
)
sa.Index(
    "skaggregate_requests_by_lesson",
    *_requests.c["service", "lesson"],
    sqlite_where=_requests.c.lesson.is_not(None),
    postgresql_where=_requests.c.lesson.is_not(None),
)

_of_service = _services.c.service == sa.bindparam("key")
_request = _requests.c
_is_ours = _request.service == sa.bindparam("key")
_is_named = _is_ours & (_request.id == sa.bindparam("named"))
_latest_label = sa.func.coalesce(_request.correction, _request.label).label("label")

# The statements of every call are built once, as that takes longer than running them.
_HEAD = sa.select(*_services.c["lesson", "stamp", "checkpoint"]).where(_of_service)
_BEGIN_LESSON = (
    sa.update(_services)
    .where(_of_service)
    .values(
        lesson=_services.c.lesson + 1,
        stamp=_services.c.stamp + sa.bindparam("added"),
        labelled_at=sa.func.coalesce(
            sa.bindparam("now", type_=sa.BigInteger), _services.c.labelled_at
        ),
    )
    .returning(*_services.c["lesson", "stamp", "checkpoint"])
)
_ADD = sa.insert(_requests)
_UPDATE = sa.update(_requests).where(_is_named)
_STORED = sa.select(_request.id, _request.layout, _request.numbers, _latest_label)
_FIND_ONE = _STORED.where(_is_named)
_FIND = _STORED.where(_is_ours, _request.id.in_(sa.bindparam("ids", expanding=True)))
_LESSONS = (
    sa.select(*_request["lesson", "labelled_at", "layout", "numbers", "label", "sample_weight"])
    .where(
        _is_ours, _request.lesson > sa.bindparam("after"), _request.lesson <= sa.bindparam("last")
    )
    .order_by(_request.lesson, _request.turn)
)

Row = Any  # a result's row, read by the names of its columns
Rows = Sequence[Row]


class Log:
    """One service's part of the tables, seen through one connection."""

    def __init__(self, connection: sa.Connection, key: int) -> None:
        self.connection = connection
        self.key = key

    @classmethod
    def open(
        cls, connection: sa.Connection, name: str, settings: str, state: str
    ) -> tuple[int, str]:
        """The service's key and stored settings. A new one starts with those given."""
        find = sa.select(_services.c.service, _services.c.settings).where(_services.c.name == name)
        if sa.inspect(connection).has_table(_services.name):
            newest = connection.scalar(sa.select(sa.func.max(_services.c.format)))
            if newest and newest > FORMAT:
                raise ValueError(
                    f"This database is in format {newest}, from a newer skaggregate; this one "
                    f"reads formats up to {FORMAT}. Upgrade skaggregate to open it."
                )
            if found := connection.execute(find).first():
                return found.service, found.settings
        if connection.dialect.name == "postgresql":  # where IF NOT EXISTS can lose a race
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_LOCK_FOR_CREATING)))
        for table in _schema.sorted_tables:
            connection.execute(CreateTable(table, if_not_exists=True))
            for index in table.indexes:
                connection.execute(CreateIndex(index, if_not_exists=True))
        connection.commit()
        key = secrets.randbits(31)  # so that a database made anew is not taken for the old one
        new = {"name": name, "format": FORMAT, "service": key, "settings": settings}
        try:
            connection.execute(sa.insert(_services), new)
            connection.execute(
                sa.insert(_checkpoints), {"service": key, "lesson": 0, "state": state}
            )
            connection.commit()
        except sa.exc.IntegrityError:  # another worker was first
            connection.rollback()
        found = connection.execute(find).one()
        return found.service, found.settings

    def _run(self, statement: sa.Executable, **values: Any) -> sa.CursorResult[Any]:
        return self.connection.execute(statement, {"key": self.key, **values})

    def head(self) -> Row | None:
        """The newest `lesson`, `stamp` and `checkpoint`. None if the service is gone."""
        return self._run(_HEAD).first()

    def begin_lesson(self, labelled_at: int | None) -> Row | None:
        """As `head`, with the new lesson counted. Other writers wait until it ends."""
        return self._run(_BEGIN_LESSON, now=labelled_at, added=stamp_of(labelled_at)).first()

    def read_checkpoint(self) -> Row:
        is_ours = _checkpoints.c.service == self.key
        return self._run(
            sa.select(_checkpoints.c.lesson, _checkpoints.c.state).where(is_ours)
        ).one()

    def write_checkpoint(self, lesson: int, state: str) -> None:
        ours = sa.update(_checkpoints).where(_checkpoints.c.service == sa.bindparam("key"))
        self._run(ours.values(lesson=lesson, state=state))
        self._run(sa.update(_services).where(_of_service).values(checkpoint=lesson, stamp=0))

    def read_lessons(self, after: int, last: int) -> Rows:
        return self._run(_LESSONS, after=after, last=last).all()

    def read_layout(self, layout: int) -> str:
        find = sa.select(_layouts.c.text).where(_layouts.c.layout == layout)
        return self.connection.execute(find).scalar_one()

    def write_layout(self, text: str) -> None:
        """It commits."""
        try:
            self.connection.execute(sa.insert(_layouts), {"layout": digest(text), "text": text})
            self.connection.commit()
        except sa.exc.IntegrityError:  # it is there already
            self.connection.rollback()

    def add(self, issued_at: int, layout: int, requests: list[tuple[str, int, bytes]]) -> bool:
        """Commit every (id, place, numbers), or return False if one of the ids is taken."""
        shared = {"service": self.key, "issued_at": issued_at, "layout": layout}
        # In one order everywhere, or two writers could each wait for an id of the other's.
        rows = [
            dict(shared, id=id_, place=place, numbers=numbers)
            for id_, place, numbers in sorted(requests)
        ]
        try:
            self.connection.execute(_ADD, rows)
            self.connection.commit()
        except sa.exc.IntegrityError:
            self.connection.rollback()
            return False
        return True

    def find(self, ids: list[str]) -> dict[str, Row]:
        if len(ids) == 1:
            return {row.id: row for row in self._run(_FIND_ONE, named=ids[0])}
        found = {}
        for start in range(0, len(ids), _IDS_IN_A_QUERY):
            rows = self._run(_FIND, ids=ids[start : start + _IDS_IN_A_QUERY]).all()
            found.update({row[0]: row for row in rows})
        return found

    def label(self, lesson: int, now: int, labels: list[tuple[str, str, float | None]]) -> None:
        """Store every (id, label, sample weight), in the order in which they were learned."""
        shared = {"key": self.key, "lesson": lesson, "labelled_at": now}
        rows = [
            dict(shared, named=id_, turn=turn, label=label, sample_weight=weight)
            for turn, (id_, label, weight) in enumerate(labels)
        ]
        if rows:
            self.connection.execute(_UPDATE, rows)

    def correct(self, labels: list[tuple[str, str]]) -> None:
        rows = [{"key": self.key, "named": id_, "correction": label} for id_, label in labels]
        self.connection.execute(_UPDATE, rows)

    def read_labelled(self, since: int, most: int | None) -> Rows:
        """The newest, in the order issued."""
        columns = _request["issued_at", "labelled_at", "layout", "numbers", "sample_weight"]
        newest = (
            sa.select(*columns, _latest_label)
            .where(_is_ours, _request.issued_at >= since, _request.labelled_at.is_not(None))
            .order_by(_request.issued_at.desc(), _request.place.desc())
        )
        return self._run(newest.limit(most)).all()[::-1]

    def count(self, since: int = 0) -> tuple[int, int]:
        """The requests that are labelled, and those that wait."""
        counts = sa.select(sa.func.count(), sa.func.count(_request.labelled_at))
        row: Row = self._run(counts.where(_is_ours, _request.issued_at >= since)).one()
        return row[1], row[0] - row[1]

    def read_service(self) -> Row:
        return self._run(sa.select(_services).where(_of_service)).one()

    def end_of_expired(self, cutoff: int) -> tuple[int | None, bool]:
        """The time up to which to delete next, if any, and whether that may leave more to do."""
        oldest = (
            sa.select(_request.issued_at)
            .where(_is_ours, _request.issued_at < cutoff)
            .order_by(_request.issued_at)
            .limit(_ROWS_IN_A_DELETION)
            .subquery()
        )
        row: Row = self._run(sa.select(sa.func.max(oldest.c.issued_at), sa.func.count())).one()
        return row[0], row[1] == _ROWS_IN_A_DELETION

    def delete_until(self, end: int) -> None:
        """Only in a lesson that writes a checkpoint, as their labels can no longer be replayed."""
        n_deleted = self._run(
            sa.delete(_requests).where(_is_ours, _request.issued_at <= end)
        ).rowcount
        n_expired = _services.c.n_expired + n_deleted
        self._run(sa.update(_services).where(_of_service).values(n_expired=n_expired))


def stamp_of(labelled_at: int | None) -> int:
    return (labelled_at or 0) % 1_000_003


def digest(text: str) -> int:
    return int.from_bytes(
        hashlib.blake2b(text.encode(), digest_size=8).digest(), "big", signed=True
    )
