//! What the Mach manual says of things that other makes have too, in its order.

use super::{mach, mach_in, source_tree};
use crate::support::{ONE_HOUR, Tree, has_program};

fn with_files(makefile: &str, oldest_first: &[&str]) -> Tree {
    let tree = Tree::with_makefile(makefile);
    tree.write_oldest_first(oldest_first);
    tree
}

#[test]
fn makefiles_come_from_the_usual_names_or_from_each_f() {
    let tree = Tree::with_makefile("all:; @echo upper $V\n");
    tree.write("makefile", "all:; @echo lower\n");
    tree.write("more", "V = more\n");
    mach(&tree, &[]).succeeds_printing("lower\n");
    let input = std::fs::File::open(tree.path("more")).unwrap();
    tree.run(tree.command(&["--dialect=mach", "-f", "Makefile", "-f", "-"]).stdin(input))
        .succeeds_printing("upper more\n");
}

#[test]
fn sources_add_up_and_only_one_script_counts() {
    let tree = with_files("out: a ; @echo $@ / $> / $?\n\t@echo next # note\nout: b\n", &["a", "out", "b"]);
    mach(&tree, &[]).succeeds_printing("out / a b / b\nnext\n");
    let twice = Tree::with_makefile("out:; @echo one\nout:; @echo two\n");
    mach(&twice, &[]).prints("one\n").complains_of("Makefile:2");
}

#[test]
fn each_double_colon_rule_stands_alone() {
    let tree = with_files("out:: old\n\t@echo old\nout:: new\n\t@echo new\n", &["old", "out", "new"]);
    mach(&tree, &[]).succeeds_printing("new\n");
}

#[test]
fn includes_may_be_optional_and_follow_vpath_and_m() {
    let tree =
        Tree::with_makefile("VPATH = far\ninclude\ta.mk\ninclude b.mk\n-include none\nall:; @echo $A $B\n");
    for (name, text) in [("a.mk", "A = any"), ("VAX/a.mk", "A = vax"), ("far/b.mk", "B = far")] {
        tree.write(name, text);
    }
    mach(&tree, &[]).succeeds_printing("any far\n");
    mach(&tree, &["-m", "TARGET_MACHINE=VAX"]).succeeds_printing("vax far\n");
    mach(&Tree::with_makefile("include none\n"), &[]).fails().complains_of("Makefile:1");
}

#[test]
fn a_shared_header_remakes_both_objects_by_written_or_inferred_rules() {
    let link = "pgm: a.o b.o\n\tcc a.o b.o -o pgm\n";
    for (rules, flags) in
        [("a.o: incl a.c\n\tcc -c a.c\nb.o: incl b.c\n\tcc -c b.c\n", ""), ("a.o b.o: incl\n", " ")]
    {
        let tree = with_files(&format!("{link}{rules}"), &["a.c", "b.c", "a.o", "b.o", "pgm", "incl"]);
        mach(&tree, &["-n"])
            .succeeds_printing(&format!("cc {flags}-c a.c\ncc {flags}-c b.c\ncc a.o b.o -o pgm\n"));
    }
}

#[test]
fn suffixes_add_up_are_cleared_and_are_tried_in_order() {
    let rules = ".x.o .y.o .c.o: ; @echo $< $* $@\n";
    for (lists, source) in [(".SUFFIXES: .x", "c"), (".SUFFIXES:\n.SUFFIXES: .o .x\n.SUFFIXES: .c .y", "x")] {
        let tree = with_files(&format!("{lists}\n{rules}"), &["a.x", "a.y", "a.c"]);
        mach(&tree, &["a.o"]).succeeds_printing(&format!("a.{source} a a.o\n"));
    }
}

#[test]
fn the_default_rules_take_their_flags_and_r_drops_them() {
    let tree = with_files("", &["c.c", "f.f", "p.p", "l.l", "y.y"]);
    let flags = ["-n", "CFLAGS=C", "FFLAGS=F", "PFLAGS=P", "LFLAGS=L", "YFLAGS=Y", "LDFLAGS=LD"];
    let run = mach(&tree, &[&flags[..], &["c.o", "f.o", "p.o", "l.c", "y.c", "c"]].concat());
    for command in
        ["cc C -c c.c", "f77 F -c f.f", "pc P -c p.p", "lex L l.l", "yacc Y y.y", "cc LD C c.c -o c"]
    {
        run.succeeds().mentions(command);
    }
    mach(&tree, &["-n", "-r", "c.o"]).fails().complains_of("don't know how to make c.o");
}

#[test]
fn a_name_after_dot_slash_is_not_sought() {
    let tree = with_files("VPATH = src\nall: ./in\n", &["src/in"]);
    mach(&tree, &[]).fails().complains_of("don't know how to make ./in");
}

#[test]
fn commands_are_echoed_and_checked_unless_told_otherwise() {
    let rules = "all: bad other\nbad:\n\t-false\n\tfalse\n\t@echo after\nother:\n\t@echo other\n";
    let tree = Tree::with_makefile(rules);
    mach(&tree, &["-b"]).fails().prints("false\nfalse\n");
    mach(&tree, &["-k"]).fails().prints("false\nfalse\nother\n");
    mach(&tree, &["-k", "-S"]).fails().prints("false\nfalse\n");
    mach(&tree, &["-i", "-s"]).succeeds_printing("after\nother\n");
    mach(&Tree::with_makefile(format!(".IGNORE:\n.SILENT:\n{rules}")), &[])
        .succeeds_printing("after\nother\n");
}

#[test]
fn interrupt_and_quit_remove_the_target_unless_it_is_precious_or_a_directory() {
    let stop = "kill -$(SIGNAL) $(.MAKE.PID); exec sleep 1000";
    let rules = format!("file kept:\n\t@touch $@; {stop}\ndir:\n\t@mkdir $@; {stop}\n.PRECIOUS: kept\n");
    for (name, signal) in [("INT", libc::SIGINT), ("QUIT", libc::SIGQUIT)] {
        let tree = Tree::with_makefile(&rules);
        for target in ["file", "kept", "dir"] {
            mach(&tree, &[&format!("SIGNAL={name}"), target]).ends_by_signal(signal);
            assert_eq!(tree.has(target), target != "file");
        }
    }
}

#[test]
fn local_macros_have_directory_and_file_forms() {
    let tree = with_files(".c.o:\n\t@echo $(@D) $(@F) $(*D) $(*F) $(<D) $(<F)\n", &["d/a.c"]);
    mach(&tree, &["d/a.o"]).succeeds_printing("d a.o d a d a.c\n");
    tree.write("Makefile", "d/x:\n\t@cd $(@D) && $(MAKE) $(@F)\n");
    tree.write("d/Makefile", "x:; @pwd\n");
    mach(&tree, &[]).succeeds_printing("<tree>/d\n");
}

#[test]
fn each_program_gets_its_own_source_by_a_dynamic_dependency_or_a_single_suffix_rule() {
    for rules in ["P = buzz fizz\n$(P): $$@.c\n\t@echo $? $@\n", ".c:\n\t@echo $< $@\n"] {
        mach(&with_files(rules, &["buzz.c", "fizz.c"]), &["buzz", "fizz"])
            .succeeds_printing("buzz.c buzz\nfizz.c fizz\n");
    }
}

#[test]
fn makeflags_gives_flags_but_not_f_p_and_r() {
    let tree = with_files("all: a.o\n\techo $(MAKEFLAGS)\n", &["a.c"]);
    for inherited in ["fprn", "-n -p -r -f other"] {
        tree.ferry_with(&[("MAKEFLAGS", inherited)], &["--dialect=mach", "-k"])
            .succeeds_printing("cc  -c a.c\necho nk\n");
    }
}

#[test]
fn the_command_line_beats_the_makefile_which_beats_the_environment_which_beats_the_defaults() {
    let tree = Tree::with_makefile("A = file\nB = file\nall:; @echo $A $B $(CC) $(CO)\n");
    let environment = [("A", "env"), ("B", "env"), ("CC", "env")];
    tree.ferry_with(&environment, &["--dialect=mach", "A=line"]).succeeds_printing("line file env co\n");
    tree.ferry_with(&environment, &["--dialect=mach", "A=line", "-e"]).succeeds_printing("line env env co\n");
}

#[test]
fn an_exported_path_finds_programs() {
    let tree = Tree::with_makefile("PATH=:/usr/bin:/bin\n.EXPORT: PATH\nall:; @tool\n");
    tree.write_executable("tool", "#!/bin/sh\necho found\n");
    mach(&tree, &[]).succeeds_printing("found\n");
}

#[test]
fn only_stale_members_are_made_and_no_rule_into_the_archive_applies() {
    if !has_program("ar") {
        return;
    }
    let tree = with_files(
        "LIB = l.a\n$(LIB): $(LIB)(a.o b.o)\n\t@$(AR) rc $(LIB) $?\n\t@$(RANLIB) $(LIB)\n\t$(RM) $(RMFLAGS) $?\n\
         .SUFFIXES: .a\n.c.a:\n\tfalse\n.c.o:\n\t@cp $< $@\n",
        &["a.c", "b.c"],
    );
    mach(&tree, &[]).succeeds_printing("rm -f a.o b.o\n");
    tree.set_time("b.c", std::time::SystemTime::now() + ONE_HOUR);
    mach(&tree, &[]).succeeds_printing("rm -f b.o\n");
    tree.write("l.a", "!<arch>\ncut");
    mach(&tree, &[]).fails().complains_of("Makefile:2: error: cannot read the archive `l.a'");
}

#[test]
fn a_member_has_the_sources_commands_and_macros_of_its_own_name() {
    for rule in [".c.o:", "%.o: %.c"] {
        let tree = with_files(
            &format!(
                "all: l.a(a.o b.o)\n{rule}\n\t@echo $@ $V $(>:u)\na.o: incl\na.o := V = own\nb.o:; @echo written\n"
            ),
            &["a.c", "b.c", "incl"],
        );
        mach(&tree, &[]).succeeds().mentions("a.o own ").mentions("incl").mentions("\nwritten\n");
    }
}

/// A BSD archive whose index gives `_two` to `b.o`.
fn bsd_archive(index_name: &str, word: fn(u32) -> Vec<u8>) -> Vec<u8> {
    let member = |name: &str, bytes: &[u8]| {
        let (name, long) =
            if name.len() > 16 { (format!("#1/{}", name.len()), name) } else { (name.into(), "") };
        [format!("{name:<16}{:<32}{:<10}`\n{long}", 1, long.len() + bytes.len()).as_bytes(), bytes].concat()
    };
    let index = |start: u32| {
        let words = [4 * word(0).len() as u32, 0, start, 5, start + 60, 10];
        member(index_name, &[&words.map(word).concat()[..], b"_one\0_two\0"].concat())
    };
    [b"!<arch>\n".to_vec(), index(8 + index(0).len() as u32), member("a.o", b""), member("b.o", b"")].concat()
}

#[test]
fn entry_points_are_found_in_bsd_indexes_of_either_byte_order() {
    let tree = Tree::with_makefile("all: l.a((_two)) l.a((one))\n\t@echo $>\n");
    for archive in [
        bsd_archive("__.SYMDEF", |word| word.to_le_bytes().into()),
        bsd_archive("__.SYMDEF SORTED", |word| word.to_be_bytes().into()),
        bsd_archive("__.SYMDEF_64 SORTED\0", |word| u64::from(word).to_le_bytes().into()),
    ] {
        tree.write("l.a", archive);
        mach(&tree, &[]).succeeds_printing("b.o a.o\n");
    }
    tree.write("l.a", bsd_archive("__.SYMDEF", |_| vec![0xff; 4]));
    mach(&tree, &[]).fails().complains_of("Makefile:1").complains_of("its index is damaged");
}

#[test]
fn makeconf_may_hold_macros_and_rules_and_its_places_are_exported() {
    let tree = source_tree(
        "@$(TARGET_MACHINE).$(VERSION)\nVERSION = 2\nshow:; @echo $(VERSION) $$MAKECONF $$MAKECWD $$MAKEPSD $$MAKECPP",
    );
    mach_in(&tree, "src/lib", &["TARGET_MACHINE=VAX", "show"]).succeeds_printing(
        "2 <tree>/src/Makeconf <tree>/src/@VAX.2/lib <tree>/src/lib <tree>/src/lib:<tree>/base/lib\n",
    );
    tree.write("src/lib/Makeconf", "OBJECTDIR = near\nshow:; @pwd\n");
    mach_in(&tree, "src/lib", &["show"]).succeeds_printing("<tree>/src/lib/near\n");
}

#[test]
fn d_p_q_and_t_look_without_building() {
    let tree = with_files("out: in\n\techo built > $@\n", &["in"]);
    mach(&tree, &["-q", "-d"]).exits_with(1).complains_of("`out' is out of date");
    mach(&tree, &["-q", "-p"]).mentions("out: in\n\techo built > $@\n");
    mach(&tree, &["-t"]).succeeds_printing("touch out\n");
    mach(&tree, &["-q"]).exits_with(0);
    assert_eq!(tree.read("out"), "");
}

#[test]
#[cfg(target_os = "linux")]
fn each_line_has_its_own_shell_on_a_worker_too() {
    let tree = Tree::with_makefile("all:\n\t@cd /; V=set; export V\n\t@-exit 1\n\t@echo $$(pwd) [$$V]\n");
    mach(&tree, &["--workers=embedded:1", "--remote=require", "--report=report"])
        .succeeds()
        .mentions("<tree> []\n");
    assert_eq!(tree.report("report")[0]["ran"], "remote");
}
