"""`cargo install`, from git and from packages. What it installs must work with its sources gone."""

import hashlib
import json
import os
import shutil
from pathlib import Path

from harness.programs import TOP, run

from .case import Case


class Cargo(Case):
    def setUp(self) -> None:
        super().setUp()
        self.sources = self.work / "sources"
        self.checkout = self.sources / self.work.name
        run("git", "clone", "--quiet", TOP, self.checkout)

    def install_and_build(self, *source: str) -> None:
        # Unoptimised, and beside what the tests compiled, to keep it short.
        quick = ["--debug", "--target-dir", str(TOP / "target")]
        install = ["cargo", "install", "--locked", "--root", str(self.work / "prefix"), *quick]
        run(*install, *source, "ferry-make", cwd=self.sources)
        shutil.rmtree(self.sources)
        cargo_home = Path(os.environ.get("CARGO_HOME") or Path.home() / ".cargo")
        for copy in cargo_home.glob(f"git/*/{self.checkout.name}-*"):
            shutil.rmtree(copy)
        installed = self.work / "prefix/bin"
        self.assertCountEqual(os.listdir(installed), ["ferry", "ferry-worker", "ferryctl"])
        self.build_example("--workers=embedded:2", ferry=installed / "ferry")

    def test_from_a_git_url(self) -> None:
        self.install_and_build("--git", self.checkout.as_uri())

    def test_from_packages(self) -> None:
        """A directory of ferry's packages and their dependencies stands in for the registry."""
        registry = self.sources / "registry"
        run("cargo", "package", "--workspace", "--locked", "--no-verify", cwd=self.checkout)
        run("cargo", "vendor", "--locked", "--respect-source-config", registry, cwd=self.checkout)
        for package in self.checkout.glob("target/package/*.crate"):
            run("tar", "-xf", package, "-C", registry)
            checksum = {"files": {}, "package": hashlib.sha256(package.read_bytes()).hexdigest()}
            (registry / package.stem / ".cargo-checksum.json").write_text(json.dumps(checksum))
        shutil.rmtree(self.checkout)
        replaced = ["source.crates-io.replace-with='packages'", f"source.packages.directory='{registry}'"]
        self.install_and_build(*(f"--config={setting}" for setting in replaced))
