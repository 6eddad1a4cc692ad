"""
A web service that learns from late labels
==========================================

A small FastAPI application scores web pages for phishing, and learns from labels that come back by
id. Its workers share nothing but the database, so there can be any number of them.

Run as a script, it starts two workers on this machine and sends them river's Phishing pages. Each
label follows some 40 requests after its page. At the end it saves the live report.
"""

import argparse
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
from fastapi import FastAPI, HTTPException, Request
from fastapi.responses import HTMLResponse, JSONResponse
from pydantic import BaseModel
from river import datasets
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier

from skaggregate import OnlineExpertAggregator
from skaggregate.serving import DatabaseError, Service

N_OLD = 100
PAGES, LABELS = zip(*datasets.Phishing(), strict=True)


class Page(BaseModel):
    id: str
    features: dict[str, float]


class Label(BaseModel):
    id: str
    is_phishing: bool


def make_app():
    """Each worker calls this. A real one would load its models, and not fit them."""
    X, y = pd.DataFrame(PAGES[:N_OLD]), LABELS[:N_OLD]
    models = {
        "logistic": LogisticRegression().fit(X, y),
        "tree": DecisionTreeClassifier(max_depth=2, random_state=0).fit(X, y),
    }
    challenger = RandomForestClassifier(20, random_state=0).fit(X, y)
    aggregator = OnlineExpertAggregator(models, stack=True)
    service = Service(aggregator, os.environ["SCORES_URL"], shadows={"forest": challenger})
    app = FastAPI()

    @app.post("/score")
    def score(page: Page):
        if page.features.keys() != set(X.columns):
            raise HTTPException(422, f"The features must be {list(X.columns)}.")
        record = service.issue(pd.DataFrame([page.features], columns=X.columns), [page.id])
        return {"phishing": record.probabilities[0, 1], "worker": os.getpid()}

    @app.post("/label")
    def label(label: Label):
        return service.learn([label.id], [label.is_phishing])

    @app.get("/report", response_class=HTMLResponse)
    def report(last: str = "7D"):
        return service.result(last).report()

    @app.exception_handler(ValueError)
    def refuse(request: Request, error: ValueError):
        return JSONResponse({"detail": str(error)}, status_code=422)

    @app.exception_handler(DatabaseError)
    def ask_to_retry(request: Request, error: DatabaseError):
        return JSONResponse({"detail": "Please try again."}, status_code=503)

    return app


def send_traffic(client, n_pages):
    rows = np.arange(N_OLD, N_OLD + n_pages)
    label_times = rows + np.random.default_rng(0).exponential(40, n_pages)
    events = [(t, False, t) for t in rows.tolist()]
    events += [(due, True, t) for due, t in zip(label_times, rows.tolist(), strict=True)]
    workers, n_learned = set(), 0
    for moment, is_label, t in sorted(events):
        if not is_label:
            answer = client.post("/score", json={"id": f"page-{t}", "features": PAGES[t]})
            workers.add(answer.raise_for_status().json()["worker"])
        elif moment < rows[-1]:  # the others are still awaited when we stop
            answer = client.post("/label", json={"id": f"page-{t}", "is_phishing": LABELS[t]})
            n_learned += answer.raise_for_status().json()["learned"]
    print(f"{len(workers)} workers scored {n_pages} pages, and learned {n_learned} labels.")


def wait_for_workers(client, server, n_workers):
    """A request that is sent again is stored only once."""
    workers = set()
    while len(workers) < n_workers and server.poll() is None:
        try:
            answer = client.post("/score", json={"id": f"page-{N_OLD}", "features": PAGES[N_OLD]})
            workers.add(answer.raise_for_status().json()["worker"])
        except httpx.ConnectError:
            time.sleep(0.2)


def main():
    parser = argparse.ArgumentParser(description="Serve river's Phishing pages with two workers.")
    parser.add_argument("--small", action="store_true", help="send only 120 pages")
    parser.add_argument("--url", help="a database; by default a temporary SQLite file")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the report")
    arguments = parser.parse_args()
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "uvicorn", "--factory", "web_service:make_app"]
    command += ["--app-dir", str(Path(__file__).parent), "--port", str(port), "--workers", "2"]
    command += ["--log-level", "warning", "--timeout-worker-healthcheck", "120"]
    # A new connection for each request lets either worker take it.
    limits = httpx.Limits(max_keepalive_connections=0)
    client = httpx.Client(
        base_url=f"http://127.0.0.1:{port}", limits=limits, timeout=120, trust_env=False
    )
    with tempfile.TemporaryDirectory() as folder, client:
        url = arguments.url or str(Path(folder, "scores.db"))
        with subprocess.Popen(command, env=os.environ | {"SCORES_URL": url}) as server:
            try:
                wait_for_workers(client, server, n_workers=2)
                send_traffic(client, 120 if arguments.small else len(PAGES) - N_OLD)
                page = client.get("/report").raise_for_status().text
            finally:
                server.terminate()
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "live.html").write_text(page, "utf-8")
    print(f"Wrote {arguments.output / 'live.html'}")


if __name__ == "__main__":
    main()
