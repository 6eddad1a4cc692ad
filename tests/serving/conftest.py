"""Each test runs on SQLite, and on the PostgreSQL that SKAGGREGATE_TEST_POSTGRES names, if any."""

import os
import uuid

import pytest
import sqlalchemy as sa

from skaggregate.serving import Service


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request, tmp_path):
    if request.param == "sqlite":
        yield f"sqlite:///{tmp_path / 'scores.db'}"
        return
    if "SKAGGREGATE_TEST_POSTGRES" not in os.environ:
        pytest.skip("SKAGGREGATE_TEST_POSTGRES is not set")
    server = sa.make_url(os.environ["SKAGGREGATE_TEST_POSTGRES"]).set(
        drivername="postgresql+psycopg"
    )
    schema = f"test_{uuid.uuid4().hex}"
    engine = sa.create_engine(server, isolation_level="AUTOCOMMIT", poolclass=sa.NullPool)
    with engine.connect() as connection:
        connection.exec_driver_sql(f"CREATE SCHEMA {schema}")
    own = server.update_query_dict({"options": f"-csearch_path={schema}"})
    yield own.render_as_string(hide_password=False)
    with engine.connect() as connection:
        connection.exec_driver_sql(f"DROP SCHEMA {schema} CASCADE")


@pytest.fixture
def start(url):
    """Opens a service, as a new worker would."""
    services = []

    def open_service(aggregator, at=url, **settings):
        services.append(Service(aggregator, at, **settings))
        return services[-1]

    yield open_service
    for service in services:
        service.close()


@pytest.fixture
def outside(url):
    """Another program's connection to the same database."""
    engine = sa.create_engine(url, poolclass=sa.NullPool)
    with engine.connect() as connection:
        yield connection


@pytest.fixture
def clock(monkeypatch):
    """The time of day, which a test moves on by adding to `clock.now`."""

    class Clock:
        now = 1_700_000_000.0

    monkeypatch.setattr("time.time", lambda: Clock.now)
    return Clock
