"""The chart on a real cluster. `Short` is in every CI run, and the others run when named."""

import json
import unittest
from pathlib import Path

from harness import reports
from harness.programs import TOP, Failure, Word, environment, programs, require, run
from harness.projects import Project, differences, snapshot
from harness.workers import new_authority

from . import kubernetes
from .case import Case
from .chart import CHART, Object
from .kubernetes import Cluster, Release, poll

RELEASE = "41c3f90"
LANDLOCK: Object = {"sandbox": {"mode": "landlock"}}
CHROOT: Object = {"sandbox": {"mode": "chroot"}}
CLAIM: Object = {"replicas": 1, "store": {"claim": {"enabled": True}}}
# One build of Lua is over before a roll is. Sub-makes share the top make's pool, which so meets every change.
AGAIN_AND_AGAIN = """\
all:
	@until [ -e ../enough ]; do ${MAKE} clean && ${MAKE} && cp -a . ../round-$$((n += 1)) || exit; done
"""

cluster: Cluster


def setUpModule() -> None:
    global cluster
    cluster = unittest.enterModuleContext(kubernetes.cluster())


def name_of(pod: Object) -> str:
    return str(pod["metadata"]["name"])


class OnCluster(Case):
    def release(self, standard: str) -> Release:
        release = Release(cluster, standard)
        self.addCleanup(release.remove)
        self.addCleanup(lambda: print(release.describe()))
        release.store_secret("ferry-worker-tls", self.authority / "worker")
        return release

    def build_on(self, workers: str) -> None:
        self.build_example("--workers", workers, *self.identity, launcher=cluster.launcher)

    def status(self, release: Release) -> list[Object]:
        asked = ["status", "--json", "--workers", release.service, *self.identity]
        workers: list[Object] = json.loads(cluster.run(programs() / "ferryctl", *asked))
        return workers

    def helm_test(self, release: Release) -> None:
        release.store_secret("ferry-client-tls", self.authority / "client")
        said = release.helm("test", "ferry", "--logs", "--timeout=90s")
        for pod in release.pods():
            self.assertRegex(said, f"{name_of(pod)} +ready")

    def build_through_changes(self, standard: str, values: Object, tunnel: bool) -> Release:
        """Build Lua while a pod is deleted, the workers are rolled and one is added."""
        release = self.release(standard)
        release.kubectl("create", "serviceaccount", "builder")
        release.apply(values | {"access": {"subjects": [{"kind": "ServiceAccount", "name": "builder"}]}})
        lua = Project("lua", self.work)
        pods = release.ready(2)
        self.assertEqual([it["sandbox"] for it in self.status(release)], [values["sandbox"]["mode"]] * 2)
        options: list[Word] = ["--workers", release.tunnel if tunnel else release.service, *self.identity]
        if tunnel:
            options += ["--kubeconfig", release.kubeconfig_of("builder", self.work / "kubeconfig")]
        (self.work / "again.mk").write_text(AGAIN_AND_AGAIN)

        with lua.building("-f", "../again.mk", *options, launcher=cluster.launcher) as build:

            def use(pods: list[Object]) -> None:
                def has_used_all() -> bool:
                    require(build.poll() is None, f"ferry has ended:\n{lua.log.read_text()[-3000:]}")
                    used = {job.worker for job in lua.jobs() if job.target.endswith(".o")}
                    return used >= set(map(name_of, pods))

                poll(f"a compile on each of {list(map(name_of, pods))}", has_used_all)

            use(pods)
            release.kubectl("delete", "pod", name_of(pods[0]), "--grace-period=1", "--wait=false")
            pods = release.ready(2, gone=pods[:1])
            use(pods)
            release.apply({"podAnnotations": {"roll": "1"}})
            pods = release.ready(2, gone=pods)
            use(pods)
            release.apply({"replicas": 3})
            use(release.ready(3))
            (self.work / "enough").touch()

        rounds = list(self.work.glob("round-*"))
        for tree in rounds:
            self.assertEqual(differences(lua.local_tree, snapshot(tree)), [], tree.name)
        objects = [path for path in lua.local_tree if path.endswith(".o")]
        self.assertEqual(len(reports.remote_compiles(lua.jobs())), len(rounds) * len(objects))
        return release


class Short(OnCluster):
    def test_baseline_through_the_service(self) -> None:
        self.build_through_changes("baseline", CHROOT, tunnel=False)

    def test_restricted_through_the_api_server(self) -> None:
        self.helm_test(self.build_through_changes("restricted", LANDLOCK, tunnel=True))


class Long(OnCluster):
    def released_chart(self) -> Path:
        run("git", "archive", "--output", self.work / "chart.tar", f"{RELEASE}:deploy/helm", cwd=TOP)
        run("tar", "-xf", "chart.tar", cwd=self.work)
        return self.work / "ferry"

    def volume(self, release: Release, kind: str) -> Path:
        """For the first pod's claim. The kubelet applies fsGroup to a `local` one, but to no `hostPath`."""
        dir = self.work / "volume"
        dir.mkdir()
        dir.chmod(0o777 if kind == "hostPath" else 0o755)
        node = {"key": "kubernetes.io/hostname", "operator": "Exists"}
        spec = {
            kind: {"path": str(dir)},
            "capacity": {"storage": "16Gi"},
            "accessModes": ["ReadWriteOnce"],
            "claimRef": {"namespace": release.namespace, "name": "store-ferry-worker-0"},
            "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [node]}]}},
        }
        volume = {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": release.namespace}}
        release.kubectl("create", "--filename=-", stdin=json.dumps(volume | {"spec": spec}))
        self.addCleanup(release.kubectl, "delete", "persistentvolume", release.namespace, "--wait=false")
        return dir

    def test_baseline_through_the_api_server(self) -> None:
        self.helm_test(self.build_through_changes("baseline", CHROOT, tunnel=True))

    def test_restricted_through_the_service(self) -> None:
        self.build_through_changes("restricted", LANDLOCK, tunnel=False)

    def test_a_release_of_the_first_chart_upgrades_in_place(self) -> None:
        chart = self.released_chart()
        release = self.release("baseline")
        release.apply({"loadBalancer": {"enabled": True}}, chart=chart)
        pods = release.ready(2)
        # This gives the new chart the old one's defaults, and none of its own.
        release.apply({}, "--reuse-values")
        release.ready(2, gone=pods)
        self.build_on(release.service)
        self.helm_test(release)

    def test_the_first_charts_values_file_installs(self) -> None:
        release = self.release("baseline")
        values = f"--values={self.released_chart() / 'values.yaml'}"
        release.helm("install", "ferry", CHART, values, "--values=-", stdin=json.dumps(release.values))
        release.ready(2)
        self.build_on(release.service)

    def test_the_plain_manifests_install(self) -> None:
        release = self.release("baseline")
        release.kubectl("apply", "--kustomize", TOP / "deploy/kubernetes")
        self.assertEqual(release.get("deployment", "ferry-worker")["spec"]["replicas"], 3)
        # A pod of the manifests' own size and image would take the whole node, and never start.
        release.kubectl("scale", "deployment/ferry-worker", "--replicas=0")
        release.kubectl("set", "resources", "deployment/ferry-worker", "--requests=cpu=10m,memory=64Mi")
        release.kubectl("set", "image", "deployment/ferry-worker", f"worker={cluster.image}")
        release.kubectl("scale", "deployment/ferry-worker", "--replicas=3")
        release.ready(3)
        self.build_on(release.service)

    def test_a_roll_needs_no_room_for_another_pod(self) -> None:
        release = self.release("baseline")
        cores = int(release.get("node", "node")["status"]["allocatable"]["cpu"])
        share = {"cpu": f"{cores * 400}m"}
        release.apply({"resources": {"requests": share, "limits": share}})
        pods = release.ready(2)
        release.apply({"podAnnotations": {"roll": "1"}})
        release.ready(2, gone=pods)

    def test_turning_the_autoscaler_on_keeps_the_pods(self) -> None:
        release = self.release("baseline")
        release.apply({"replicas": 3})
        names = set(map(name_of, release.ready(3)))
        for values in ({"enabled": True}, {"maxReplicas": 5}):
            release.apply({"autoscaling": values})
            self.assertEqual(release.get("deployment", "ferry-worker")["spec"]["replicas"], 3)
        # As the autoscaler would, if this cluster had metrics.
        release.kubectl("scale", "deployment/ferry-worker", "--replicas=4")
        release.apply({"autoscaling": {"maxReplicas": 6}})
        self.assertLess(names, set(map(name_of, release.ready(4))))

    def test_a_claim_serves_after_each_change_of_mode(self) -> None:
        release = self.release("baseline")
        volume = self.volume(release, "local")
        release.apply(CLAIM, chart=self.released_chart())
        pods = release.ready(1)
        self.build_on(release.service)
        for standard, values in [("restricted", LANDLOCK), ("baseline", CHROOT), ("restricted", LANDLOCK)]:
            release.enforce(standard)
            release.apply(values)
            pods = release.ready(1, gone=pods)
            self.build_on(release.service)
            self.assertEqual(list(volume.glob("ferry-discarded-*")), [])

    def test_a_claim_without_fs_group_serves_too_and_says_what_is_left(self) -> None:
        release = self.release("baseline")
        self.volume(release, "hostPath")
        release.apply(CLAIM)
        pods = release.ready(1)
        self.build_on(release.service)
        release.enforce("restricted")
        release.apply(LANDLOCK)
        release.ready(1, gone=pods)
        self.build_on(release.service)
        self.assertIn(
            "cannot delete /var/lib/ferry/ferry-discarded-", release.kubectl("logs", "ferry-worker-0")
        )

    def test_a_job_that_outgrows_the_volume_comes_home_and_no_pod_is_evicted(self) -> None:
        # On a worker it would hold twice the volume until the kubelet came.
        script = "for n in `seq 64`; do head -c 8M /dev/zero >$@.$$n; done; sleep 60"
        (self.work / "project").mkdir()
        (self.work / "project/Makefile").write_text(
            f'all: a b\na b:\n\t@[ -n "$$FERRY_POOL" ] || {{ {script}; }}\n'
        )
        report = self.work / "report"
        for standard, values in [("baseline", CHROOT), ("restricted", LANDLOCK)]:
            release = self.release(standard)
            release.apply(values | {"replicas": 1, "worker": {"slots": 2}, "store": {"volumeSize": "256Mi"}})
            (before,) = release.ready(1)
            ferry: list[Word] = [
                *cluster.launcher,
                programs() / "ferry",
                "--workers",
                release.service,
                *self.identity,
            ]
            run(
                *ferry,
                "--remote=require",
                "--report",
                report,
                cwd=self.work / "project",
                env=environment(self.work),
            )
            reasons = [job.reason or "" for job in reports.read(report)]
            self.assertEqual(["worker's volume" in reason for reason in reasons], [True, True], reasons)
            self.build_on(release.service)
            (after,) = release.pods()
            self.assertEqual(after["status"]["containerStatuses"], before["status"]["containerStatuses"])

    def test_workers_answer_on_both_families_and_count_once(self) -> None:
        release = self.release("restricted")
        release.apply(LANDLOCK)
        pods = release.ready(2)
        addresses = {pod["status"]["podIPs"][1]["ip"] for pod in pods}
        poll("the Service's IPv6 addresses", lambda: release.resolve("ahostsv6") == addresses)
        self.build_on(",".join(f"[{address}]" for address in addresses))
        self.assertCountEqual([worker["host"] for worker in self.status(release)], map(name_of, pods))

    def test_a_secret_that_lacks_a_file_is_named(self) -> None:
        release = self.release("baseline")
        release.store_secret("ferry-worker-tls", *(self.authority / "worker").glob("tls.*"))
        release.apply({"replicas": 1})
        self.assertIn("the Secret that is mounted at /etc/ferry/tls lacks ca.crt", release.last_words())

    def test_helm_test_fails_without_an_identity_and_with_another_authoritys(self) -> None:
        release = self.release("baseline")
        release.apply({"replicas": 1})
        release.ready(1)
        (self.work / "other").mkdir()
        other = new_authority(self.work / "other")
        for cause in ("lacks tls.crt, tls.key, ca.crt", "from another authority"):
            with self.assertRaises(Failure):
                release.helm("test", "ferry", "--timeout=90s")
            self.assertIn(cause, release.kubectl("logs", "ferry-worker-test"))
            release.store_secret("ferry-client-tls", other / "client")


class HostUsers(OnCluster):
    """Needs containerd 2, which is newer than Debian's."""

    def test_pods_build_in_user_namespaces_of_their_own(self) -> None:
        for standard, values in [("baseline", CHROOT), ("restricted", LANDLOCK)]:
            release = self.release(standard)
            release.apply(values | {"replicas": 1, "hostUsers": False})
            (pod,) = release.ready(1)
            self.assertIs(pod["spec"]["hostUsers"], False)
            self.build_on(release.service)
            self.helm_test(release)
