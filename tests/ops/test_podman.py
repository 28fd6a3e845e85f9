"""The chart's Deployment under `podman kube play`, the nearest thing to a kubelet that needs no cluster."""

import json
import os
import subprocess
from pathlib import Path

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
        # podman does not decode a Secret's data, so a directory stands in for it.
        pod, identity = deployment["spec"]["template"]["spec"], self.authority / "worker"
        pod["volumes"][0] = {"name": "tls", "hostPath": {"path": str(identity)}}
        os.chown(identity / "tls.key", pod["securityContext"]["runAsUser"], -1)
        objects = self.work / "objects.yaml"
        objects.write_text(yaml.safe_dump(deployment))
        self.addCleanup(self.podman, "pod", "rm", "--all", "--force")
        self.podman("kube", "play", "--network=podman", f"--seccomp-profile-root={self.work}", objects)
        (self.name,) = self.podman("ps", "--all", "--quiet", "--filter=name=-worker$").split()
        self.assertIn("listening on", wait_for("the worker's first words", self.log))
        return str(json.loads(self.podman("inspect", self.name))[0]["NetworkSettings"]["IPAddress"])

    def log(self) -> str:
        logs = subprocess.run(
            [*self.command, "logs", self.name], env=self.env, capture_output=True, text=True
        )
        return logs.stdout + logs.stderr

    def test_the_deployment_builds(self) -> None:
        self.build_example("--workers", self.play({}), *self.identity)
        self.assertIn("chroot", self.log())

    def test_the_restricted_deployment_builds_with_the_documented_profile(self) -> None:
        profile = json.loads(Path("/usr/share/containers/seccomp.json").read_text())
        for rule in profile["syscalls"]:
            rule["names"] = [name for name in rule["names"] if name not in ("unshare", "chroot")]
        profile["syscalls"] = [rule for rule in profile["syscalls"] if rule["names"]]
        profile["syscalls"].append({"names": ["unshare", "chroot"], "action": "SCMP_ACT_ALLOW"})
        (self.work / "ferry.json").write_text(json.dumps(profile))
        # podman reads the annotation, and not the field that replaced it.
        annotations = {"seccomp.security.alpha.kubernetes.io/pod": "localhost/ferry.json"}
        address = self.play({"sandbox": {"mode": "namespace"}, "podAnnotations": annotations})
        self.build_example("--workers", address, *self.identity)
        self.assertIn("namespace", self.log())
