"""`tokenweir serve`, in a process of its own."""

import os
import subprocess
import sys

import httpx2


class Collector:
    def __init__(self, *arguments, python=sys.executable, **environment):
        command = [python, "-m", "tokenweir", "serve", "--port", "0", *map(str, arguments)]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | environment)
        self.url = self.process.stdout.readline().split()[1].rstrip("/")
        self.endpoint = self.process.stdout.readline().partition("=")[2].strip()
        self.http = httpx2.Client(base_url=self.url, timeout=60, trust_env=False)

    def post(self, *events, **options):
        return self.http.post("/v1/events/batch", json={"events": list(events)}, **options)

    def rows(self, **query):
        return self.http.get("/v1/report", params={"range": "all", **query}).json()["rows"]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.http.close()
        self.process.kill()
        self.process.communicate()
