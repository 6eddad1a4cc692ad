"""Time the live service beside river's EWARegressor and bare durable commits, in one run.

    python benchmarks/serving_speed.py [POSTGRESQL_URL]

There are ten experts that cost nothing. The tables are dropped before and after, so give it a
database of its own.
"""

import argparse
import itertools
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import sqlalchemy as sa
from speed import make_stream, race, river_job

from skaggregate import OnlineExpertAggregator
from skaggregate.serving import Service

X, Y = make_stream(10_000, 10)
AGGREGATOR = OnlineExpertAggregator({f"m{i}": lambda X, i=i: X[:, i] for i in range(10)})
IDS = (f"request-{n:012}" for n in itertools.count())


def serve(service: Service, n_calls: int, size: int) -> None:
    for _ in range(n_calls):
        ids = list(itertools.islice(IDS, size))
        service.issue(X[:size], ids)
        service.learn(ids, Y[:size])


def bare_commits(engine: sa.Engine, n_pairs: int) -> Callable[[], None]:
    table = sa.Table("skaggregate_bare", sa.MetaData(), sa.Column("value", sa.Integer))
    table.create(engine)
    insert = sa.insert(table)

    def job() -> None:
        for _ in range(2 * n_pairs):
            with engine.begin() as connection:
                connection.execute(insert, {"value": 1})

    return job


def size_in_bytes(engine: sa.Engine) -> int:
    with engine.connect() as connection:
        if engine.dialect.name == "sqlite":
            query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        else:
            query = "SELECT pg_total_relation_size('skaggregate_requests')"
        return connection.exec_driver_sql(query).scalar_one()


def drop_tables(engine: sa.Engine) -> None:
    tables = sa.MetaData()
    tables.reflect(engine, only=lambda name, _: name.startswith("skaggregate_"))
    tables.drop_all(engine)


def measure(url: str, sizes: list[int]) -> pd.Series:
    engine = sa.create_engine(url.replace("postgresql:", "postgresql+psycopg:"))
    drop_tables(engine)
    service = Service(AGGREGATOR, url)
    river, river_rows = river_job(X, Y)
    jobs = river, bare_commits(engine, 200), partial(serve, service, 200, 1)
    seconds = race(*jobs, partial(serve, service, 2, 1000), repeats=7)
    step, commits, single, in_batch = 1e6 * seconds / [river_rows, 200, 200, 2000]
    figures = {
        "river's step, µs": step,
        "two bare commits, µs": commits,
        "a request and its label, µs": single,
        "the same beyond the commits, in river's steps": (single - commits) / step,
        "a row in batches of 1,000, in river's steps": in_batch / step,
    }
    for n_rows in sizes:
        serve(service, (n_rows - service.status().labelled) // 10_000 + 1, 10_000)
        jobs = partial(Service, AGGREGATOR, url), partial(serve, service, 1, 1)
        seconds = race(*jobs, partial(service.result, last=10_000), repeats=7)
        for name, time in zip(("open", "request and label", "result"), seconds, strict=True):
            figures[f"{name} at {n_rows:,} rows, ms"] = 1000 * time
    figures["bytes a row"] = size_in_bytes(engine) / service.status().labelled
    service.close()
    drop_tables(engine)
    return pd.Series(figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("postgresql", nargs="?")
    parser.add_argument("--rows", nargs="+", type=int, default=[100_000, 1_000_000])
    arguments = parser.parse_args()
    OnlineExpertAggregator().fit(np.tile(X, (20, 1)), np.tile(Y, 20))  # so that it is compiled
    with tempfile.TemporaryDirectory() as folder:
        urls = {"SQLite": f"sqlite:///{Path(folder, 'log.db')}", "PostgreSQL": arguments.postgresql}
        table = {name: measure(url, arguments.rows) for name, url in urls.items() if url}
    print(pd.DataFrame(table).round(1).to_string())
