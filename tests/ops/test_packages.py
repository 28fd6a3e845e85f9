"""The .deb and the tarball, with their man pages and completions."""

import gzip
import re
import subprocess
from pathlib import Path

from harness.programs import TOP, run, scratch

from .case import Case

PROGRAMS = ("ferry", "ferry-worker", "ferryctl")
MAKEFILE = "NAME = main\nall: ${NAME}.o\n${NAME}.o: source.c\n\t: $@\nmanual:\n\t: $@\n.PHONY: manual\n"
ASK_BASH = """
source "$1"; read -ra COMP_WORDS <<<"$2"; COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
read -r spec < <(complete -p "${COMP_WORDS[0]}"); spec=${spec#*-F }
"${spec%% *}" "${COMP_WORDS[0]}" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; printf '%s\\n' "${COMPREPLY[@]}"
"""
# zsh completes only at a terminal. The widget prints the line as completion leaves it.
ASK_ZSH = """
zmodload zsh/zpty; zpty shell zsh -f
zpty -w shell "fpath=($1 \\$fpath); autoload compinit; compinit -uD"
zpty -w shell "show() { print \\"<\\$BUFFER>END\\"; exit }"
zpty -w shell "zle -N show; bindkey -e; bindkey '^T' show; print READY\\$((1 + 1))"
zpty -r shell seen '*READY2*'; zpty -wn shell "$2"$'\\t\\C-t'; zpty -r shell seen '*>END*'
print -r -- ${${seen##*<}%%>END*}
"""


class Packages(Case):
    dist: Path

    @classmethod
    def setUpClass(cls) -> None:
        cls.dist = cls.enterClassContext(scratch())
        run(TOP / "deploy/package", cls.dist)

    def unpack_tarball(self) -> Path:
        (tarball,) = self.dist.glob("*.tar.gz")
        run("tar", "-xf", tarball, "-C", self.work)
        return self.work / tarball.name.removesuffix(".tar.gz")

    def test_the_deb_installs_builds_and_is_removed(self) -> None:
        (deb,), root = self.dist.glob("*.deb"), self.work / "root"
        (root / "var/lib/dpkg").mkdir(parents=True)
        dpkg = ["dpkg", f"--root={root}", "--force-script-chrootless", "--log=/dev/null"]
        run(*dpkg, "--install", deb)
        self.build_example("--workers=embedded:2", ferry=root / "usr/bin/ferry")
        self.assertTrue((root / "usr/lib/systemd/system/ferry-worker.service").is_file())
        run(*dpkg, "--purge", "ferry")
        self.assertFalse((root / "usr").exists())

    def test_the_tarball_is_static_and_builds(self) -> None:
        prefix = self.unpack_tarball()
        for name in (*PROGRAMS, "ferry-kube", "ferry-runner"):
            self.assertNotIn("INTERP", run("readelf", "--program-headers", prefix / "bin" / name))
        for name in (*PROGRAMS, "ferry-kube"):
            self.assertRegex(run(prefix / "bin" / name, "--version"), rf"^{name} \d+\.\d+\.\d+")
        self.build_example("--workers=embedded:2", ferry=prefix / "bin/ferry")

    def test_man_pages_are_well_formed_and_have_every_option(self) -> None:
        prefix = self.unpack_tarball()
        for name in PROGRAMS:
            source = gzip.decompress((prefix / f"share/man/man1/{name}.1.gz").read_bytes())
            groff = ["groff", "-k", "-man", "-ww", "-Tascii", "-P-cbou", "-rLL=300n"]
            page = subprocess.run(groff, input=source, capture_output=True, check=True)
            self.assertEqual(page.stderr, b"", name)
            options = re.findall(r"(?m)^ +(?:-\w, )?(--?[\w-]+)", run(prefix / "bin" / name, "--help"))
            self.assertTrue(options)
            self.assertEqual([option for option in options if option not in page.stdout.decode()], [], name)

    def test_each_shell_completes_options_and_targets(self) -> None:
        prefix = self.unpack_tarball()
        (self.work / "sub").mkdir()
        (self.work / "Makefile").write_text(MAKEFILE)
        (self.work / "sub/other.mk").write_text("elsewhere:\n\t: $@\n")
        share, env = (
            prefix / "share",
            {"PATH": f"{prefix}/bin:/usr/bin:/bin", "HOME": str(self.work), "TERM": "xterm"},
        )
        expected = {
            "ferry mai": "main.o",
            "ferry -j 2 man": "manual",
            "ferry -C sub -f other.mk els": "elsewhere",
            "ferry --local-j": "--local-jobs",
            "ferry --remote req": "require",
            "ferry-worker --store-s": "--store-size",
            "ferryctl rev": "revoke",
        }
        for line, word in expected.items():
            name = line.split()[0]
            asks: list[list[str | Path]] = [
                ["bash", "-c", ASK_BASH, "-", share / "bash-completion/completions" / name, line],
                ["zsh", "-fc", ASK_ZSH, "-", share / "zsh/site-functions", line],
                [
                    "fish",
                    "-Nc",
                    f"source {share}/fish/vendor_completions.d/{name}.fish; complete -C '{line}' | cut -f1",
                ],
            ]
            for ask in asks:
                with self.subTest(shell=ask[0], line=line):
                    answer = run(*ask, cwd=self.work, env=env, timeout=120).split()
                    self.assertEqual(answer[-1].rstrip("=") if answer else None, word)
