"""The Helm chart and the plain manifests, as far as they can be checked without a cluster."""

import json
import tomllib
import unittest

import yaml

from harness.programs import TOP, Failure, run, scratch

from .chart import CHART, Object, helm, pod_of, render, workload

ANY_POD: list[Object] = [{"podSelector": {}}]
RESTRICTED: Object = {
    "sandbox": {
        "mode": "namespace",
        "seccompProfile": {"type": "Localhost", "localhostProfile": "ferry.json"},
        "appArmorProfile": {"type": "Localhost", "localhostProfile": "ferry"},
    }
}
LANDLOCK: Object = {"sandbox": {"mode": "landlock"}, "hostUsers": False, "rollingUpdate": {"maxSurge": 1}}
EVERYTHING: Object = {
    "access": {"subjects": [{"kind": "Group", "name": "developers"}]},
    "image": {"tag": "1", "pullSecrets": [{"name": "pull"}]},
    "worker": {"slots": 4, "labels": ["big", "a: #b"], "extraArgs": ["--label=more"]},
    "tls": {"secretName": "mine", "certManager": {"enabled": True, "issuerRef": {"name": "builds"}}},
    "store": {"claim": {"enabled": True, "storageClassName": "fast"}},
    "loadBalancer": {
        "enabled": True,
        "annotations": {"a": "b"},
        "sourceRanges": ["192.0.2.0/24"],
        "ipFamilyPolicy": "PreferDualStack",
    },
    "networkPolicy": {"coordinators": ANY_POD, "scrapers": ANY_POD},
    "disruptionBudget": {"maxUnavailable": "25%"},
    "autoscaling": {"enabled": True, "waitingJobs": 2},
    "podMonitor": {"enabled": True, "labels": {"release": "monitoring"}},
    "podAnnotations": {"a": "b"},
    "podLabels": {"team": "c"},
    "tolerations": [{"key": "builds", "operator": "Exists"}],
    "affinity": {"nodeAffinity": {}},
    "priorityClassName": "low",
}
BARE: Object = {"replicas": 0, "networkPolicy": {"enabled": False}, "disruptionBudget": {"enabled": False}}
# Their schemas come with their operators, and kubernetes-validate has none.
CUSTOM_KINDS = ("Certificate", "PodMonitor")
BASELINE_CAPABILITIES = {
    *("AUDIT_WRITE", "CHOWN", "DAC_OVERRIDE", "FOWNER", "FSETID", "KILL", "MKNOD"),
    *("NET_BIND_SERVICE", "SETFCAP", "SETGID", "SETPCAP", "SETUID", "SYS_CHROOT"),
}


def validate(objects: list[Object]) -> int:
    """The number of objects that pass."""
    with scratch() as work:
        (work / "objects.yaml").write_text(yaml.safe_dump_all(objects))
        return run("kubernetes-validate", "--strict", work / "objects.yaml").count(" passed for resource ")


class Chart(unittest.TestCase):
    def test_each_set_of_values_lints_and_validates(self) -> None:
        for values, count in [({}, 4), (EVERYTHING, 8), (RESTRICTED, 4), (LANDLOCK, 4), (BARE, 2)]:
            with self.subTest(values):
                helm("lint", values)
                self.assertEqual(
                    validate([it for it in render(values) if it["kind"] not in CUSTOM_KINDS]), count
                )
        self.assertEqual(validate([yaml.safe_load((TOP / "deploy/example-job/job.yaml").read_text())]), 1)

    def test_wrong_values_are_refused_by_name(self) -> None:
        wrong: dict[str, Object] = {
            "replicaCount": {"replicaCount": 2},
            "store/size": {"store": {"size": "lots"}},
            "subjects/0": {"access": {"subjects": [{"name": "me"}]}},
            "issuerRef.name": {"tls": {"certManager": {"enabled": True}}},
            "minReplicas": {"autoscaling": {"enabled": True, "minReplicas": 30}},
        }
        for name, values in wrong.items():
            with self.subTest(name), self.assertRaisesRegex(Failure, name):
                render(values)

    def test_the_plain_manifests_are_the_charts(self) -> None:
        committed = (TOP / "deploy/kubernetes/workers.yaml").read_text()
        self.assertEqual(committed, run(TOP / "deploy/render-manifests"), "run deploy/render-manifests")
        self.assertCountEqual(
            yaml.safe_load_all(run("kubectl", "kustomize", TOP / "deploy/kubernetes")), render({})
        )

    def test_every_default_image_is_this_version(self) -> None:
        version = tomllib.loads((TOP / "Cargo.toml").read_text())["workspace"]["package"]["version"]
        self.assertEqual(yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"], version)
        for name in ("compose/docker-compose.yml", "example-job/Dockerfile"):
            self.assertIn(f"ferry:{version}", (TOP / "deploy" / name).read_text())

    def test_pods_meet_their_security_standard(self) -> None:
        for values, allowed in [({}, BASELINE_CAPABILITIES), (RESTRICTED, set()), (LANDLOCK, set())]:
            pod = pod_of(render(values))
            security = pod["securityContext"] | pod["containers"][0]["securityContext"]
            self.assertFalse(pod.keys() & {"hostNetwork", "hostPID", "hostIPC"})
            self.assertFalse(pod["automountServiceAccountToken"])
            self.assertTrue(all(volume.keys() <= {"name", "secret", "emptyDir"} for volume in pod["volumes"]))
            self.assertFalse(security.get("privileged") or security["allowPrivilegeEscalation"])
            self.assertTrue(security["readOnlyRootFilesystem"])
            self.assertIn(security["seccompProfile"]["type"], ("RuntimeDefault", "Localhost"))
            self.assertEqual(security["capabilities"]["drop"], ["ALL"])
            self.assertLessEqual(set(security["capabilities"].get("add", [])), allowed)
            self.assertEqual(security.get("runAsNonRoot", False), not allowed)
            self.assertEqual(pod.get("hostUsers", True), values is not LANDLOCK)

    def test_the_tests_pod_is_let_in_and_is_no_worker(self) -> None:
        rendered = run("helm", "template", "ferry", CHART, "--values=-", stdin=json.dumps(EVERYTHING))
        objects = [item for item in yaml.safe_load_all(rendered) if item]
        (pod,) = [item for item in objects if item["kind"] == "Pod"]
        self.assertEqual(validate([pod]), 1)
        (policy,) = [item["spec"] for item in objects if item["kind"] == "NetworkPolicy"]
        labels = pod["metadata"]["labels"]
        self.assertIn({"podSelector": {"matchLabels": labels}}, policy["ingress"][0]["from"])
        self.assertFalse(policy["podSelector"]["matchLabels"].items() <= labels.items())

    def test_the_objects_refer_to_each_other(self) -> None:
        objects = render(EVERYTHING)
        workers = workload(objects)
        specs = [(item["kind"], item["spec"]) for item in objects if "spec" in item]
        labels = workers["spec"]["template"]["metadata"]["labels"]
        for kind, spec in specs:
            if selector := spec.get("selector") or spec.get("podSelector"):
                self.assertLessEqual(selector.get("matchLabels", selector).items(), labels.items(), kind)
        scaled = dict(specs)["HorizontalPodAutoscaler"]["scaleTargetRef"]
        self.assertEqual((scaled["kind"], scaled["name"]), ("StatefulSet", workers["metadata"]["name"]))
        self.assertNotIn("replicas", workers["spec"])
        pod = pod_of(objects)
        self.assertEqual(dict(specs)["Certificate"]["secretName"], pod["volumes"][0]["secret"]["secretName"])
        self.assertIn("--label=a: #b", pod["containers"][0]["args"])
