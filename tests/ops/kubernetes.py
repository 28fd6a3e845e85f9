"""A real cluster of one node, and the chart's releases on it."""

import json
import os
import secrets
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from harness import containers
from harness.programs import TOP, Word, run, scratch, wait_for

from .chart import CHART, Object, image_values

SCRIPT = Path(__file__).with_name("cluster")
WORKERS = "app.kubernetes.io/component=worker"
# The node has only this machine's cores.
SMALL: Object = {
    "replicas": 2,
    "worker": {"slots": 1},
    "resources": {"requests": {"cpu": "10m", "memory": "64Mi"}},
}

T = TypeVar("T")


def merged(values: Object, more: Object) -> Object:
    """As Helm puts one values file over another."""
    both = values | more
    for key in values.keys() & more.keys():
        if isinstance(values[key], dict) and isinstance(more[key], dict):
            both[key] = merged(values[key], more[key])
    return both


def poll(what: str, look: Callable[[], T | None], seconds: float = 120) -> T:
    """Each look starts kubectl, which would take a core from what is awaited."""

    def slowly() -> T | None:
        time.sleep(0.5)
        return look()

    return wait_for(what, slowly, seconds)


class Cluster:
    def __init__(self, dir: Path, image: str) -> None:
        self.dir = dir
        self.image = image
        # What goes before a command, to give it the cluster's network, DNS and kubeconfig.
        self.launcher: list[Word] = [SCRIPT, "run", dir, "--"]

    def run(self, *argv: Word, stdin: str = "") -> str:
        return run(*self.launcher, *argv, stdin=stdin)


@contextmanager
def cluster() -> Iterator[Cluster]:
    """With the workers' image loaded. $TEST_CLUSTER names one that is up already, and is left so."""
    borrowed = os.environ.get("TEST_CLUSTER")
    # A directory keeps the containerd that it was first given.
    runtime = Path(os.environ.get("CONTAINERD_DEB", "debian")).stem.replace("+", "-")
    dir = Path(borrowed or TOP / "target/clusters" / runtime)
    try:
        if not borrowed:
            run(SCRIPT, "down", dir)
            run(SCRIPT, "up", dir)
        with containers.image() as image, scratch() as work:
            run("docker", "save", "--output", work / "image.tar", image)
            run(SCRIPT, "load", dir, work / "image.tar")
        yield Cluster(dir, image)
    finally:
        if not borrowed:
            run(SCRIPT, "down", dir)


class Release:
    """The release `ferry`, in a namespace of its own that enforces a Pod Security Standard."""

    def __init__(self, cluster: Cluster, standard: str) -> None:
        self.cluster = cluster
        self.namespace = f"chart-{secrets.token_hex(3)}"
        self.service = f"ferry-worker.{self.namespace}.svc"
        self.tunnel = f"k8s://{self.namespace}/ferry-worker"
        self.values = SMALL | image_values(cluster.image)
        self.kubectl("create", "namespace", self.namespace)
        self.enforce(standard)

    def kubectl(self, *words: Word, stdin: str = "") -> str:
        return self.cluster.run("kubectl", "--namespace", self.namespace, *words, stdin=stdin)

    def helm(self, *words: Word, stdin: str = "") -> str:
        return self.cluster.run("helm", "--namespace", self.namespace, *words, stdin=stdin)

    def get(self, *words: str) -> Any:  # noqa: ANN401
        return json.loads(self.kubectl("get", "--output=json", *words))

    def enforce(self, standard: str) -> None:
        label = f"pod-security.kubernetes.io/enforce={standard}"
        self.kubectl("label", "--overwrite", "namespace", self.namespace, label)

    def store_secret(self, name: str, *files: Path) -> None:
        self.kubectl("delete", "secret", name, "--ignore-not-found")
        self.kubectl("create", "secret", "generic", name, *(f"--from-file={file}" for file in files))

    def apply(self, values: Object, *options: str, chart: Path = CHART) -> None:
        """Install or upgrade, with `values` over all the earlier ones."""
        self.values = merged(self.values, values)
        self.helm(
            "upgrade", "--install", "ferry", chart, "--values=-", *options, stdin=json.dumps(self.values)
        )

    def pods(self) -> list[Object]:
        pods: list[Object] = self.get("pods", "--selector", WORKERS)["items"]
        return pods

    def ready(self, count: int, gone: list[Object] | None = None) -> list[Object]:
        """Wait until there are just so many pods, all ready, and none of them is one of `gone`."""
        old = {pod["metadata"]["uid"] for pod in gone or []}

        def is_ready(pod: Object) -> bool:
            conditions = {it["type"]: it["status"] for it in pod["status"].get("conditions", [])}
            stays = pod["metadata"]["uid"] not in old and "deletionTimestamp" not in pod["metadata"]
            return stays and conditions.get("Ready") == "True"

        def look() -> list[Object] | None:
            pods = self.pods()
            return pods if len(pods) == count and all(map(is_ready, pods)) else None

        pods = poll(f"{count} ready workers", look)
        addresses = {pod["status"]["podIP"] for pod in pods}
        poll("the Service's name", lambda: self.resolve("ahostsv4") == addresses)
        return pods

    def resolve(self, database: str) -> set[str]:
        found = subprocess.run(
            [*self.cluster.launcher, "getent", database, self.service], capture_output=True, text=True
        )
        return {line.split()[0] for line in found.stdout.splitlines()}

    def last_words(self) -> str:
        """What `kubectl describe` shows of a worker that could not start."""

        def look() -> str | None:
            statuses = [it for pod in self.pods() for it in pod["status"].get("containerStatuses", [])]
            ends = [it[state].get("terminated", {}) for it in statuses for state in ("state", "lastState")]
            return next((str(end["message"]) for end in ends if "message" in end), None)

        return poll("a worker to end", look)

    def kubeconfig_of(self, account: str, file: Path) -> Path:
        """With only the rights of that service account."""
        config = json.loads(self.kubectl("config", "view", "--raw", "--output=json"))
        config["users"][0]["user"] = {"token": self.kubectl("create", "token", account).strip()}
        file.write_text(json.dumps(config))
        return file

    def describe(self) -> str:
        """For the reader of a failure."""
        shown = self.kubectl("get", "pods,events")
        logs = [*self.cluster.launcher, "kubectl", "-n", self.namespace, "logs", "--prefix", "-l", WORKERS]
        return shown + subprocess.run(logs, capture_output=True, text=True).stdout

    def remove(self) -> None:
        self.kubectl("delete", "namespace", self.namespace, "--wait=false")
        self.kubectl("delete", "deployments,statefulsets", "--all", "--wait=false")
