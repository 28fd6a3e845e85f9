"""Write a synthetic build for benchmarks: python3 benches/workloads.py KIND COUNT DIRECTORY.

noop    COUNT up-to-date objects with explicit rules, 30 headers each; also build.ninja
suffix  the same tree, by a suffix rule and VPATH
expand  COUNT turns of .for over chains of BSD modifiers; ask it for -V '${RESULT}'
spawn   COUNT jobs that each write one small file; also build.ninja
sleep   COUNT jobs that read a source, wait one second and write a file
gnu     the tree of noop, by $(wildcard), $(eval), a pattern rule and a .d file for each object
"""

import os
import random
import sys
from collections.abc import Callable
from pathlib import Path

HEADERS_PER_OBJECT = 30
FILES_PER_DIRECTORY = 100
LONG_AGO = 1_600_000_000


def create(path: Path, mtime: int, text: str = "") -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    os.utime(path, (mtime, mtime))


def up_to_date_tree(count: int, root: Path, flat_objects: bool) -> list[tuple[str, str, str]]:
    """Create the files; return (object, source, headers) for each object."""
    pick = random.Random(1)
    headers = [f"include/d{i // FILES_PER_DIRECTORY}/h{i}.h" for i in range(max(count // 10, 100))]
    for header in headers:
        create(root / header, LONG_AGO)
    rules = []
    for i in range(count):
        directory = f"d{i // FILES_PER_DIRECTORY}"
        source = f"src/{directory}/f{i}.c"
        target = f"f{i}.o" if flat_objects else f"out/{directory}/f{i}.o"
        create(root / source, LONG_AGO)
        create(root / target, LONG_AGO + 10)
        rules.append((target, source, " ".join(pick.sample(headers, HEADERS_PER_OBJECT))))
    create(root / "app", LONG_AGO + 20)
    return rules


def link_rule(objects: list[str]) -> str:
    listed = " \\\n\t".join(objects)
    return f"CFLAGS = -O2 -Iinclude\nOBJS = {listed}\napp: $(OBJS)\n\ttouch $@\n"


def noop(count: int, root: Path) -> None:
    rules = up_to_date_tree(count, root, flat_objects=False)
    objects = [target for target, _, _ in rules]
    make = [f"{t}: {s} {h}\n\t: $(CFLAGS) {s}; touch $@\n" for t, s, h in rules]
    (root / "Makefile").write_text(link_rule(objects) + "".join(make))
    # 'generator' spares ninja its command log, as make has none to read.
    ninja = ["cflags = -O2 -Iinclude\nrule cc\n  command = : $cflags; touch $out\n  generator = 1\n"]
    ninja += [f"build {t}: cc {s} | {h}\n" for t, s, h in rules]
    ninja.append(f"build app: cc {' '.join(objects)}\ndefault app\n")
    (root / "build.ninja").write_text("".join(ninja))


def suffix(count: int, root: Path) -> None:
    rules = up_to_date_tree(count, root, flat_objects=True)
    directories = dict.fromkeys(os.path.dirname(source) for _, source, _ in rules)
    head = f"VPATH = {':'.join(directories)}\n.SUFFIXES: .c .o\n.c.o:\n\t: $(CFLAGS) $<; touch $@\n"
    depends = "".join(f"{target}: {headers}\n" for target, _, headers in rules)
    (root / "Makefile").write_text(head + link_rule([t for t, _, _ in rules]) + depends)


def expand(count: int, root: Path) -> None:
    sources = " ".join(f"lib/m{i % 50}/f{i}.{('c', 'cc', 'y', 'S')[i % 4]}" for i in range(count))
    (root / "Makefile").write_text(
        f"SRCS = {sources}\n"
        "FLAGS = -O2 -g -Wall -Wextra -DA=1 -DB=2 -Iinclude -Ilib -fPIC -std=c11\n"
        ".for s in ${SRCS}\n"
        '.if ${s:E} != "S" && !empty(FLAGS:M-W*) && !defined(SKIP.${s:T})\n'
        "FLAGS.${s:T:R} := ${FLAGS:N-g:S/-O2/-O1/:C/^-D(.)=.*/-U\\1/:O:u} -I${s:H:tu}\n"
        "OBJS += ${s:T:R:S/$/.o/}\n"
        ".endif\n"
        ".endfor\n"
        "RESULT = ${OBJS:O:u:@o@${FLAGS.${o:R}:M-I*:ts,}@:hash} ${OBJS:[#]}\n"
        "all:\n"
    )


def spawn(count: int, root: Path) -> None:
    names = [f"o{i}" for i in range(count)]
    make = "".join(f"{name}:\n\t@echo $@ > $@\n" for name in names)
    (root / "Makefile").write_text(f"all: {' '.join(names)}\n{make}")
    builds = "".join(f"build {name}: emit\n" for name in names)
    (root / "build.ninja").write_text(f"rule emit\n  command = echo $out > $out\n{builds}")


def sleep(count: int, root: Path) -> None:
    stems = [f"d{i // FILES_PER_DIRECTORY}/f{i}" for i in range(count)]
    for stem in stems:
        create(root / f"{stem}.in", LONG_AGO, f"{stem}\n" * 100)
    make = "".join(f"{s}.out: {s}.in\n\t@sleep 1; cat {s}.in > $@\n" for s in stems)
    (root / "Makefile").write_text(f"all: {' '.join(f'{s}.out' for s in stems)}\n{make}")


def gnu(count: int, root: Path) -> None:
    rules = up_to_date_tree(count, root, flat_objects=False)
    for target, source, headers in rules:
        create(root / f"{target[:-2]}.d", LONG_AGO + 10, f"{target}: {source} {headers}\n")
    (root / "GNUmakefile").write_text(
        "CFLAGS := -O2 -Wall -Iinclude\n"
        "MODULES := $(sort $(notdir $(wildcard src/*)))\n"
        "app:\n"
        "define module\n"
        "$1_OBJS := $$(patsubst src/%.c,out/%.o,$$(wildcard src/$1/*.c))\n"
        "$$($1_OBJS): CFLAGS := $$(filter-out -Wall,$$(CFLAGS)) -DMODULE=$1\n"
        "OBJS += $$($1_OBJS)\n"
        "endef\n"
        "$(foreach m,$(MODULES),$(eval $(call module,$m)))\n"
        "app: $(OBJS)\n\ttouch $@\n"
        "out/%.o: src/%.c\n\t: $(CFLAGS) $<; touch $@\n"
        "-include $(OBJS:.o=.d)\n"
    )


def subdirs(count: int, root: Path) -> None:
    """Directories in turn, with five jobs of one second. Some read an undeclared header of the one before."""
    names = [f"d{i}" for i in range(count)]
    for i, name in enumerate(names):
        for stem in range(4):
            create(root / name / f"f{stem}.in", LONG_AGO, f"{name}/f{stem}\n")
        objects = " ".join(f"f{stem}.out" for stem in range(4))
        header = f"../d{i - 1}/made.h " if i % 3 == 2 else ""
        rules = (
            f"all: lib made.h\nlib: {objects}\n\t@cat {objects} > $@\nmade.h:\n\t@sleep 1; echo {name} > $@\n"
        )
        rules += f".SUFFIXES: .in .out\n.in.out:\n\t@cat {header}$< > $@; sleep 1\n"
        create(root / name / "Makefile", LONG_AGO, rules)
    (root / "Makefile").write_text(
        f"all:\n\t@for d in {' '.join(names)}; do (cd $$d && $(MAKE) all) || exit 1; done\n\t@$(MAKE) app\n"
        f"app:\n\t@cat {' '.join(f'{name}/lib' for name in names)} > $@; sleep 1\n"
    )


def automake(count: int, root: Path) -> None:
    """Directories with three compiles for a libtool library, and a built header for the next one."""
    names = [f"d{i}" for i in range(count)]
    makefiles = " ".join(f"{name}/Makefile" for name in names)
    libraries = " ".join(f"{name}/lib{name}.la" for name in names)
    files = {
        "configure.ac": "AC_INIT([tree], [1])\nAM_INIT_AUTOMAKE([foreign])\nAC_CONFIG_HEADERS([config.h])\n"
        f"AC_PROG_CC\nLT_INIT([disable-shared])\nAC_CONFIG_FILES([Makefile {makefiles}])\nAC_OUTPUT\n",
        "Makefile.am": f"SUBDIRS = {' '.join(names)}\nbin_PROGRAMS = app\napp_LDADD = {libraries}\n",
        "app.c": "int d0_a(void);\nint main(void) { return d0_a(); }\n",
        "slow-cc": '#!/bin/sh\ncase " $* " in *" -c "*) sleep "${COMPILE_SECONDS:-0}" ;; esac\n'
        'exec gcc "$@"\n',
    }
    for i, name in enumerate(names):
        files[f"{name}/Makefile.am"] = (
            f"noinst_LTLIBRARIES = lib{name}.la\nlib{name}_la_SOURCES = a.c b.c c.c\n"
            f"BUILT_SOURCES = built.h\nbuilt.h:\n\techo '#define NUMBER {i}' > $@\n"
        )
        for stem in "abc":
            header = f"../d{max(i - 1, 0)}/built.h"
            files[f"{name}/{stem}.c"] = f'#include "{header}"\nint {name}_{stem}(void) {{ return NUMBER; }}\n'
    for name, text in files.items():
        create(root / name, LONG_AGO, text)
    (root / "slow-cc").chmod(0o755)


KINDS: dict[str, Callable[[int, Path], None]] = {
    kind.__name__: kind for kind in (noop, suffix, expand, spawn, sleep, gnu, subdirs, automake)
}


def generate(kind: str, count: int, root: Path) -> None:
    root.mkdir(parents=True, exist_ok=True)
    KINDS[kind](count, root)


if __name__ == "__main__":
    if len(sys.argv) != 4 or sys.argv[1] not in KINDS or not sys.argv[2].isdigit():
        sys.exit(__doc__)
    generate(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
