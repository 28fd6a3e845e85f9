//! Past a limit comes a refusal, where GNU make would crash or never end. Below it, size does no harm.

use crate::support::{FERRY, Run, Tree};

fn make(makefile: &str) -> Run {
    Tree::with_makefile(makefile).ferry(&["--dialect", "gnu", "-r"])
}

/// `name: makefile => words;` checks that the make stops with those words.
macro_rules! refusals {
    ($($name:ident: $makefile:expr => $words:expr;)*) => {$(
        #[test]
        fn $name() {
            make(&$makefile).exits_with(2).complains_of($words);
        }
    )*};
}

/// `name: makefile, expression => value;`
macro_rules! values {
    ($($name:ident: $makefile:expr, $expression:expr => $value:expr;)*) => {$(
        #[test]
        fn $name() {
            let makefile = format!("{}$(info {})\nall: ; @:\n", $makefile, $expression);
            make(&makefile).succeeds_printing(&format!("{}\n", $value));
        }
    )*};
}

fn numbered(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(line).collect()
}

fn names(stem: &str, count: usize) -> String {
    numbered(count, |number| format!("{stem}{number} "))
}

fn doubled(operator: &str) -> String {
    let steps = numbered(60, |n| format!("A{} {operator} $(A{n})$(A{n})\n", n + 1));
    format!("A0 = {}\n{steps}B := $(A60)\n", "x".repeat(1000))
}

/// A megabyte for each of a thousand words.
fn multiplied(expression: &str) -> String {
    format!("LONG := {}\nMANY := {}\nA := {expression}\n", "x".repeat(1 << 20), "a ".repeat(1000))
}

refusals! {
    call_without_end: "f = $(call f)\n$(call f)\n" => "100000";
    eval_without_end: "f = $(eval $(value g))\ng = $(call f)\n$(call f)\n" => "deep";
    file_that_includes_itself: "include Makefile\ninclude Makefile\n" => "500 deep";
    file_that_includes_itself_by_eval: "$(eval -include Makefile)\n" => "500 deep";
    flags_that_set_themselves: "MAKEFLAGS = $(eval MAKEFLAGS = $(value MAKEFLAGS))\n" => "Makefile:1: ";
    doubling_at_once: doubled(":=") => "64 MiB";
    doubling_when_used: doubled("=") => "64 MiB";
    doubling_by_appending: format!("A := x\n{}", "A += $A\n".repeat(60)) => "64 MiB";
    doubling_by_call: "f = $(call f,$1$1)\n$(call f,x)\n" => "64 MiB";
    product_by_subst: multiplied("$(subst a,$(LONG),$(MANY))") => "64 MiB";
    product_by_patsubst: multiplied("$(patsubst %,$(LONG),$(MANY))") => "64 MiB";
    product_by_reference: multiplied("$(MANY:a=$(LONG))") => "64 MiB";
    product_by_addprefix: multiplied("$(addprefix $(LONG),$(MANY))") => "64 MiB";
    product_by_foreach: multiplied("$(foreach w,$(MANY),$(LONG))") => "64 MiB";
    command_that_never_stops_printing: "A := $(shell cat /dev/zero)\n" => "MiB";
    file_without_end: "A := $(file < /dev/zero)\n" => "/dev/zero";
    restarts_without_end: "all: ; @:\ninclude made\nmade: FORCE ; @touch -d @1$(MAKE_RESTARTS) $@\nFORCE:\n" => "200 remakings";
    chain_too_long: format!("all: a.0\n{}", numbered(400, |n| format!("%.{n}: %.{} ; @:\n", n + 1))) => "longer than 300";
}

values! {
    recursion_through_a_long_list: format!("L := {}\nlast = $(if $(word 2,$1),$(call last,$(wordlist 2,9999,$1)),$1)\n", names("w", 1500)), "$(call last,$L)" => "w1499";
    many_appends: "A += word\n".repeat(100_000), "$(words $A)" => "100000";
    many_simple_appends: format!("A :=\n{}", "A += word\n".repeat(100_000)), "$(words $A)" => "100000";
    many_continuations: format!("A = {}\n", "x \\\n".repeat(200_000)), "$(words $A)" => "200000";
    many_escaped_hashes: format!("A = {}\n", "\\# ".repeat(300_000)), "$(words $A)" => "300000";
    long_filter: format!("A := {}\n", names("w", 100_000)), "$(words $(filter $A,$A))" => "100000";
    deep_conditionals: format!("{}A = 1\n{}", "ifndef B\n".repeat(50_000), "endif\n".repeat(50_000)), "$A" => "1";
    long_chain_of_variables: numbered(20_000, |n| format!("V{n} = $(V{})\n", n + 1)) + "V20000 = end\n", "$(V0)" => "end";
    deeply_nested_names: "x = x\n", format!("{}x{}", "$(".repeat(2000), ")".repeat(2000)) => "x";
    many_stars: "", format!("<$(wildcard {}z)>", "*".repeat(5000)) => "<>";
}

#[test]
fn a_long_chain_of_targets_needs_no_deep_stack() {
    let chain = numbered(50_000, |n| format!("t{n}: t{}\n", n + 1));
    make(&format!("t0: V = inherited\n{chain}t50000: ; @echo $V\n")).succeeds_printing("inherited\n");
}

#[test]
fn work_without_end_is_refused() {
    let makefile = format!(
        "define COMMENT\n#{}\nendef\nL := {}\n$(foreach a,$L,$(foreach b,$L,$(foreach c,$L,$(eval $(COMMENT)))))\n",
        "-".repeat(1 << 20),
        names("", 1000)
    );
    make(&makefile).exits_with(2).complains_of("limit of 30000000 steps");
}

/// The low limit is met soon, and a make that overlooked it would abort.
#[track_caller]
fn is_refused_for_memory(makefile: &str) {
    let script = format!("ulimit -v 300000; exec '{FERRY}' --dialect gnu -r");
    let run = Tree::with_makefile(makefile).shell(&script);
    run.exits_with(2).complains_of("more than the limit of 117 MiB of memory");
}

#[test]
fn many_large_values_are_refused() {
    let large = format!("A := {}\n", "x".repeat(4 << 20));
    for line in ["V$n := $A", "t$n: V := $A", "%.$n: V := $A"] {
        println!("{line}");
        is_refused_for_memory(
            &(large.clone() + &numbered(500, |n| line.replace("$n", &n.to_string()) + "\n")),
        );
    }
    is_refused_for_memory(&format!("{large}all:\n{}", "\t@: $A\n".repeat(500)));
    is_refused_for_memory(&format!("{large}f = $(call f,$1)\n$(call f,$A)\n"));
}

#[test]
fn products_of_long_lists_are_refused() {
    let targets = names("t", 20_000);
    let sources = names("s", 20_000);
    let long = "x".repeat(1 << 20);
    for makefile in [
        format!("{targets}: {sources}\n"),
        format!("{targets}:: {sources}\n"),
        format!("{targets}: t%: {}\n", names("s%", 20_000)),
        format!("{targets}: V = {long}\n"),
        format!("all: {long}({sources})\n"),
        format!("all: {targets}\n{targets}:\n.EXTRA_PREREQS = {sources}\n"),
    ] {
        println!("{}", &makefile[makefile.len() - 40..]);
        is_refused_for_memory(&makefile);
    }
}
