"""Two service processes on one PostgreSQL under load. Run: python -m tests.benchmarks.service"""

import http.client
import itertools
import json
import os
import statistics
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from tests.benchmarks.measure import figure
from tests.postgres import Server
from tests.web.post import PostOffice
from tests.web.ward import Ward, serving

CLIENTS, PATIENTS = 32, 5000
SITES = ["Leeds", "Lyon", *(f"Site {number}" for number in range(3, 51))]


class Client(threading.local):
    """Keeps its connection, and on any failure sends the same request to the next service."""

    turns = itertools.count()

    def __init__(self, urls, token):
        self.hosts = itertools.cycle(url.removeprefix("http://") for url in urls)
        for _ in range(next(self.turns) % len(urls)):
            next(self.hosts)
        self.headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        self.connection = http.client.HTTPConnection(next(self.hosts))

    def ask(self, method, path, body=None):
        start = time.perf_counter()
        for retries in itertools.count():
            try:
                self.connection.request(method, f"/api/v1/trials/test/{path}", body, self.headers)
                reply = self.connection.getresponse()
                content = json.load(reply)
            except (OSError, http.client.HTTPException):
                self.connection = http.client.HTTPConnection(next(self.hosts))
                continue
            assert reply.status in (200, 201), content
            return content, time.perf_counter() - start, retries

    def randomize(self, patient):
        factors = {"site": SITES[patient % len(SITES)], "sex": "f"}
        body = {"patient": f"P{patient}", "factors": factors, "eligible": True}
        return self.ask("POST", "allocations", json.dumps(body))


def load(ward, first, second, victim):
    client, start = Client([first, second], ward.tokens["desk"]), time.perf_counter()
    with ThreadPoolExecutor(CLIENTS) as pool:
        results = []
        for result in pool.map(client.randomize, range(PATIENTS)):
            results.append(result)
            if len(results) == PATIENTS * 4 // 5:
                victim.kill()
    took = time.perf_counter() - start
    stored = {record.patient: record.kit for record in ward.trial.history()[2:]}
    assert {reply["patient"]: reply["kit"] for reply, _, _ in results} == stored
    assert len(set(stored.values())) == PATIENTS
    assert ward.trial.audit().ok
    print(f"no error or duplicate, and the audit passes; {sum(r[2] > 0 for r in results)} retried")
    figure("randomizations a second", PATIENTS / took, at_least=100)
    cuts = statistics.quantiles([seconds for _, seconds, _ in results], n=100)
    figure("median, ms", 1e3 * cuts[49])
    figure("99th percentile, ms", 1e3 * cuts[98])


def beside_a_report(ward, url):
    client, numbers = Client([url], ward.tokens["desk"]), itertools.count(PATIENTS)

    def one():
        time.sleep(0.05)
        return client.randomize(next(numbers))[1]

    quiet, busy = [one() for _ in range(100)], []
    with ThreadPoolExecutor(1) as pool:
        report = pool.submit(Client([url], ward.tokens["board"]).ask, "GET", "reports/closed")
        while not report.done():
            busy.append(one())
    figure("the report, s", report.result()[1])
    figure(
        "a randomization during it / before it", statistics.median(busy) / statistics.median(quiet)
    )
    figure("the slowest during it, ms", 1e3 * max(busy))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Server.throwaway() as server:
        os.chdir(folder)
        ward = Ward(server.new_database(), factors={"site": SITES, "sex": ["f", "m"]})
        ward.trial.generate_kits(90)
        ward.tokens["desk"] = ward.add("desk", "site-staff", "*")
        ward.add("manager", "manager", email="manager@unit.example")
        post = PostOffice()
        mail = [f"--{key.replace('_', '-')}={value}" for key, value in post.keys.items()]
        with (
            post,
            serving(ward.db, *mail) as (_, first),
            serving(ward.db, *mail) as (victim, second),
        ):
            load(ward, first, second, victim)
            figure("notices delivered meanwhile", len(post.received))
            beside_a_report(ward, first)
        os.chdir("/")
