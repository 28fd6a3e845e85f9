"""Rendering the Helm chart, and running its pods under Docker with exactly their settings."""

import json
from pathlib import Path
from typing import Any

import yaml

from harness.programs import TOP, require, run

CHART = TOP / "deploy/helm/ferry"
Object = dict[str, Any]


def helm(command: str, values: Object) -> str:
    words = ["template", "--no-hooks", "ferry"] if command == "template" else [command, "--strict"]
    return run("helm", *words, CHART, "--values=-", stdin=json.dumps(values))


def render(values: Object) -> list[Object]:
    return [document for document in yaml.safe_load_all(helm("template", values)) if document]


def workload(objects: list[Object]) -> Object:
    (found,) = [item for item in objects if item["kind"] in ("Deployment", "StatefulSet")]
    return found


def pod_of(objects: list[Object]) -> Object:
    pod: Object = workload(objects)["spec"]["template"]["spec"]
    return pod


def docker_arguments(pod: Object, identity: Path) -> list[str]:
    """What follows `docker run`. A setting that this cannot pass on is an error."""
    (container,) = pod["containers"]
    security = pod["securityContext"] | container["securityContext"]
    capabilities, limits = security.pop("capabilities"), container["resources"]["limits"]
    require(
        security.pop("seccompProfile") == {"type": "RuntimeDefault"}, "Docker applies its default profile"
    )
    arguments = [
        f"--user={security.pop('runAsUser')}:{security.pop('runAsGroup')}",
        f"--read-only={security.pop('readOnlyRootFilesystem')}",
        f"--security-opt=no-new-privileges={not security.pop('allowPrivilegeEscalation')}",
        *(f"--cap-drop={name}" for name in capabilities["drop"]),
        *(f"--cap-add={name}" for name in capabilities["add"]),
        f"--cpus={limits['cpu']}",
        f"--memory={limits['memory']}B",
        f"--stop-timeout={pod['terminationGracePeriodSeconds']}",
    ]
    require(not security, f"these settings do not reach Docker: {security}")
    volumes = {volume["name"]: volume for volume in pod["volumes"]}
    for mount in container["volumeMounts"]:
        source = f"type=bind,source={identity}" if "secret" in volumes[mount["name"]] else "type=volume"
        arguments.append(
            f"--mount={source},target={mount['mountPath']},readonly={mount.get('readOnly', False)}"
        )
    arguments += [f"--env={variable['name']}={variable['value']}" for variable in container["env"]]
    return [*arguments, container["image"], *container["args"]]


def image_values(tag: str) -> Object:
    return {"image": dict(zip(("repository", "tag"), tag.rsplit(":", 1), strict=True))}
