"""The image: on a Docker network under the chart's settings, and under Compose."""

import io
import os
import re
import subprocess
import tarfile
import urllib.request
from contextlib import ExitStack
from pathlib import Path

import yaml

from harness import containers, reports
from harness.containers import Container
from harness.programs import TOP, Word, programs, run, wait_for
from harness.projects import Project
from harness.workers import NOBODY

from .case import Case, borrowed_system
from .chart import CHART, docker_arguments, image_values, pod_of, render

COMPOSE = TOP / "deploy/compose"
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


class Docker(Case):
    def setUp(self) -> None:
        super().setUp()
        self.image = self.enterContext(containers.image())
        self.network = self.enterContext(containers.network())
        self.pod = pod_of(render(image_values(self.image)))

    def worker(self, *options: str) -> Container:
        arguments = docker_arguments(self.pod, self.authority / "worker")
        at = arguments.index(self.image)
        network = [f"--network={self.network}", "--network-alias=workers"]
        return Container(*network, *arguments[:at], *options, *arguments[at:])

    def coordinator(self, dir: Path) -> list[Word]:
        """Runs a command with this machine's toolchain, where Docker's DNS answers."""
        mounts = [
            *borrowed_system(),
            f"--volume={programs()}:{programs()}:ro",
            f"--volume={self.work}:{self.work}",
        ]
        settings = [f"--network={self.network}", f"--workdir={dir}", "--entrypoint=/usr/bin/env"]
        return [
            run("which", "docker").strip(),
            "run",
            "--rm",
            *mounts,
            *settings,
            self.image,
            "PATH=/usr/bin",
        ]

    def test_the_image_is_small_and_holds_only_the_programs(self) -> None:
        saved = subprocess.run(["docker", "save", self.image], stdout=subprocess.PIPE, check=True).stdout
        self.assertLess(len(saved), 30_000_000)
        with tarfile.open(fileobj=io.BytesIO(saved)) as archive:
            (manifest,) = yaml.safe_load(archive.extractfile("manifest.json") or "")
            layers = [tarfile.open(fileobj=archive.extractfile(name)) for name in manifest["Layers"]]  # noqa: SIM115
            files = [member.name for layer in layers for member in layer if member.size]
        self.assertCountEqual(files, ["bin/ferry", "bin/ferry-kube"])
        called = [
            "docker",
            "run",
            "--rm",
            "--network",
            "none",
            "--entrypoint",
            "ferryctl",
            self.image,
            "--version",
        ]
        self.assertRegex(subprocess.run(called, stdout=subprocess.PIPE, text=True).stdout, "^ferryctl ")

    def test_a_build_outlives_the_workers_that_it_found_by_one_name(self) -> None:
        lua = Project("lua", self.work)
        with ExitStack() as pool:
            killed, drained, third = workers = [pool.enter_context(self.worker()) for _ in range(3)]
            addresses = [worker.wait_until_listening() for worker in workers]

            def used(address: str) -> bool:
                return any(f"{address}:7477" in (job.worker or "") for job in lua.jobs())

            with lua.building("--workers=workers", *self.identity, launcher=self.coordinator(lua.dir)):
                wait_for("a job from each worker", lambda: all(map(used, addresses)), 300)
                # The third waits, so that work is left for the fourth however fast this machine is.
                run("docker", "pause", third.name)
                run("docker", "kill", killed.name)
                run("docker", "kill", "--signal=TERM", drained.name)
                self.assertEqual(drained.wait(), 0, drained.log())
                done = len(lua.jobs())
                fourth = pool.enter_context(self.worker()).wait_until_listening()
                wait_for(
                    "the fourth's job", lambda: any(fourth in (job.worker or "") for job in lua.jobs()[done:])
                )
                run("docker", "unpause", third.name)
        self.assertGreater(max(job.attempts for job in reports.remote_compiles(lua.jobs())), 1)

    def test_probes_and_metrics_answer_as_the_chart_expects(self) -> None:
        (container,) = self.pod["containers"]
        ports = {port["name"]: port["containerPort"] for port in container["ports"]}
        with self.worker("--cpus=1") as worker:
            address = worker.wait_until_listening()
            self.build_example("--workers", address, *self.identity)
            for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
                request = container[probe]["httpGet"]
                DIRECT.open(f"http://{address}:{ports[request['port']]}{request['path']}").close()
            with DIRECT.open(f"http://{address}:{ports['metrics']}/metrics") as answer:
                metrics = answer.read().decode()
        run("promtool", "check", "metrics", stdin=metrics)
        self.assertRegex(metrics, r"(?m)^ferry_worker_slots 1$", "slots follow the container's quota")
        (scaled_on,) = re.findall(r"ferry_worker_\w+", (CHART / "templates/autoscaler.yaml").read_text())
        self.assertRegex(metrics, rf"(?m)^{scaled_on} 0$")

    def test_without_its_capabilities_a_worker_ends_and_says_what_to_change(self) -> None:
        self.pod["containers"][0]["securityContext"]["capabilities"]["add"] = []
        with self.worker() as worker:
            self.assertNotEqual(worker.wait(), 0)
            self.assertIn("SYS_CHROOT", worker.log())

    def test_compose_gives_a_working_pool(self) -> None:
        os.chown(self.authority / "worker/tls.key", NOBODY, NOBODY)
        env = os.environ | {
            "COMPOSE_PROJECT_NAME": containers.unique_name(),
            "FERRY_IMAGE": self.image,
            "FERRY_WORKER_TLS": str(self.authority / "worker"),
        }

        def compose(*words: str) -> str:
            return run("docker-compose", *words, cwd=COMPOSE, env=env)

        self.addCleanup(compose, "down", "--volumes", "--timeout=10")
        compose("up", "--detach", "--scale", "worker=3")
        for name in compose("ps", "-q").split():
            containers.wait_until_listening(name)
        addresses = run(COMPOSE / "addresses", env=env).strip()
        self.assertEqual(len(set(addresses.split(","))), 3)
        self.build_example("--workers", addresses, *self.identity)
