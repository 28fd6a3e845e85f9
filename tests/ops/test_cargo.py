"""`cargo install`, from git and from packages. What it installs must work with its sources gone."""

import hashlib
import json
import os
import shutil
from pathlib import Path

from harness.programs import TOP, run

from .case import Case

# A directory stands in for the registry. At a fixed path, the dependencies are compiled only once.
REGISTRY = TOP / "target/tools/install/registry"
BUILD = TOP / "target/tools/install/build"
CARGO_HOME = Path(os.environ.get("CARGO_HOME") or Path.home() / ".cargo")


class Cargo(Case):
    def setUp(self) -> None:
        super().setUp()
        self.checkout = self.work / f"checkout-{self.work.name}"
        run("git", "clone", "--quiet", TOP, self.checkout)
        run("cargo", "vendor", "--locked", "--respect-source-config", REGISTRY, cwd=self.checkout)

    def install_and_build(self, *source: str) -> None:
        settings = ["source.crates-io.replace-with='here'", f"source.here.directory='{REGISTRY}'"]
        options = [*(f"--config={setting}" for setting in settings), "--debug", f"--target-dir={BUILD}"]
        try:
            run(
                "cargo",
                "install",
                "--locked",
                f"--root={self.work}",
                *options,
                *source,
                "ferry-make",
                cwd=self.work,
            )
        finally:
            for sources in [self.checkout, REGISTRY, *CARGO_HOME.glob(f"git/*/{self.checkout.name}-*")]:
                shutil.rmtree(sources)
        self.assertCountEqual(
            os.listdir(self.work / "bin"), ["ferry", "ferry-kube", "ferry-runner", "ferry-worker", "ferryctl"]
        )
        self.build_example("--workers=embedded:2", ferry=self.work / "bin/ferry")

    def test_from_a_git_url(self) -> None:
        self.install_and_build("--git", self.checkout.as_uri())

    def test_from_packages(self) -> None:
        packages = self.checkout / "target"
        run(
            "cargo",
            "package",
            "--workspace",
            "--locked",
            "--no-verify",
            "--target-dir",
            packages,
            cwd=self.checkout,
        )
        for package in packages.glob("package/*.crate"):
            run("tar", "-xf", package, "-C", REGISTRY)
            checksum = {"files": {}, "package": hashlib.sha256(package.read_bytes()).hexdigest()}
            (REGISTRY / package.stem / ".cargo-checksum.json").write_text(json.dumps(checksum))
        self.install_and_build()
