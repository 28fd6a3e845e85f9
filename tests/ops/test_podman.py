"""The chart's Deployment under `podman kube play`, the nearest thing to a kubelet that needs no cluster."""

import json
import os
import subprocess

import yaml

from harness import containers
from harness.programs import Word, run, wait_for

from .case import Case
from .chart import Object, image_values, render, workload


class Podman(Case):
    def setUp(self) -> None:
        super().setUp()
        # podman would otherwise ask for higher limits than a nested machine may grant.
        (self.work / "containers.conf").write_text(
            '[containers]\ndefault_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]\n'
        )
        self.env = os.environ | {"CONTAINERS_CONF": str(self.work / "containers.conf")}
        places = [f"--{name}={self.work / name}" for name in ("root", "runroot", "tmpdir")]
        self.command = ["podman", *places, "--storage-driver=vfs", "--runtime=runc", "--events-backend=none"]
        with containers.image() as self.image:
            run("docker", "save", "--output", self.work / "image.tar", self.image)
        self.podman("load", "--input", self.work / "image.tar")

    def podman(self, *words: Word) -> str:
        return run(*self.command, *words, env=self.env)

    def play(self, values: Object) -> str:
        """Run one worker, and give its address."""
        deployment = workload(render(image_values(self.image) | {"replicas": 1} | values))
        # podman does not decode a Secret's data.
        files = {path.name: path.read_text() for path in (self.authority / "worker").iterdir()}
        secret = {
            "apiVersion": "v1",
            "kind": "Secret",
            "metadata": {"name": "ferry-worker-tls"},
            "stringData": files,
        }
        objects = self.work / "objects.yaml"
        objects.write_text(yaml.safe_dump_all([secret, deployment]))
        self.addCleanup(self.podman, "pod", "rm", "--all", "--force")
        self.podman("kube", "play", "--network=podman", objects)
        (self.name,) = self.podman("ps", "--all", "--quiet", "--filter=name=-worker$").split()
        wait_for("the worker to listen", lambda: "listening on" in self.log())
        return str(json.loads(self.podman("inspect", self.name))[0]["NetworkSettings"]["IPAddress"])

    def log(self) -> str:
        logs = subprocess.run(
            [*self.command, "logs", self.name], env=self.env, capture_output=True, text=True
        )
        return logs.stdout + logs.stderr

    def test_the_deployment_builds(self) -> None:
        self.build_example("--workers", self.play({}), *self.identity)
        self.assertIn("chroot", self.log())

    def test_the_restricted_deployment_builds_where_seccomp_allows_namespaces(self) -> None:
        self.build_example("--workers", self.play({"sandbox": {"mode": "namespace"}}), *self.identity)
        self.assertIn("namespace", self.log())
