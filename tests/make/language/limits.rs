//! Past a limit comes a refusal; below it, size does no harm. A test that is not linear here never ends.

use crate::support::{FERRY, Tree};

fn doubled(first: &str, operator: &str) -> String {
    let steps: String = (1..=60).map(|n| format!("A{n} {operator} ${{A{0}}}${{A{0}}}\n", n - 1)).collect();
    format!("A0 = {first}\n{steps}B := ${{A60}}\n")
}

refusals! {
    file_that_includes_itself: ".include \"Makefile\"\n.include \"Makefile\"\n" => 1, ["nested more than 500 deep", "more\n"];
    variables_that_refer_to_each_other: "A = $B\nB = $A\nC := $A\n" => 1, ["recursive"];
    deeply_nested_names: format!("A := {}\n", "${".repeat(100_000)) => 1, ["nested more than 1000 deep"];
    deeply_nested_modifiers: format!("A := {}\n", "${:U".repeat(100_000)) => 1, ["nested more than 1000 deep"];
    deeply_nested_patterns: format!("A := {}\n", "${B:M".repeat(100_000)) => 1, ["nested more than 1000 deep"];
    many_unknown_modifiers: format!("A := ${{B{}}}\n", ":Z".repeat(200_000)) => 1, ["unknown modifier"];
    deeply_nested_condition: format!(".if {}\n", "(".repeat(100_000)) => 1, ["nested more than 1000 deep"];
    modifier_that_names_itself: "M = $${M}\nA := ${M:${M}}\n" => 2, ["nested more than 1000 deep"];
    doubling_at_once: doubled("x", ":=") => 28, ["64 MiB"];
    doubling_when_used: doubled("x", "=") => 62, ["64 MiB"];
    huge_range: "A := ${:U:range=99999999999}\n" => 1, ["64 MiB"];
    huge_regular_expression: "A := ${:Ua:C/((a{200}){200}){200}//}\n" => 1, ["parts"];
    braces_without_end: format!("{}:\n", "{a,b}".repeat(60)) => 1, ["more than 1000000 names"];
}

values! {
    doubling_of_nothing: doubled("", "="), "<$B>" => "<>";
    many_appends: "A += word\n".repeat(100_000), "${A:[#]}" => "100000";
    ten_megabyte_line: format!("A = {}\n", "some text ".repeat(1_000_000)), "${A:Mtext:[#]}" => "1000000";
    many_continuations: format!("A = {}\n", "x \\\n".repeat(200_000)), "${A:[#]}" => "200000";
    many_matches_in_one_word: format!("A = {}\n", "ab".repeat(300_000)), "${A:C/a|x/ /g:[#]}" => "300000";
    many_stars: format!("A = {}\n", "a".repeat(5000)), "<${A:M*a*a*a*a*a*a*a*a*b}>" => "<>";
    deep_conditionals: format!("{}A = 1\n{}", ".if 1\n".repeat(50_000), ".endif\n".repeat(50_000)), "A" => "1";
    long_chain_of_variables: (0..900).map(|n| format!("V{n} = ${{V{}}}\n", n + 1)).collect::<String>() + "V900 = end\n", "V0" => "end";
}

#[test]
fn recursive_variable_of_the_environment() {
    Tree::with_makefile("")
        .ferry_with(&[("A", "${A}")], &["-v", "A"])
        .fails()
        .complains_of("`A` is recursive");
}

fn names(stem: &str, count: usize) -> String {
    (0..count).map(|number| format!("{stem}{number} ")).collect()
}

/// The low limit is met soon, and a make that overlooked it would abort.
#[track_caller]
fn is_refused_for_memory(makefile: &str) {
    let run = Tree::with_makefile(makefile).shell(&format!("ulimit -v 300000; exec '{FERRY}' -r -j2"));
    run.exits_with(2).complains_of("more than the limit of 117 MiB of memory");
}

#[test]
#[cfg(target_os = "linux")]
fn many_large_values_are_refused() {
    let large = format!("A = {}\n", "x".repeat(4 << 20));
    for line in ["V$n := $A", "export V$n=$A", "t$n: V = $A", "$n$A:"] {
        let lines: String = (0..500).map(|number| line.replace("$n", &number.to_string()) + "\n").collect();
        is_refused_for_memory(&format!("{large}{lines}"));
    }
    is_refused_for_memory(&format!("{large}B := {}{}\n", "${A:S/y/".repeat(300), "/}".repeat(300)));
    is_refused_for_memory(&format!("{large}all:\n{}", "\t@: $A\n".repeat(500)));
}

#[test]
#[cfg(target_os = "linux")]
fn products_of_long_lists_are_refused() {
    let targets = names("t", 20_000);
    let sources = names("s", 20_000);
    is_refused_for_memory(&format!("{targets}: {sources}\n"));
    is_refused_for_memory(&format!("{targets}:\n{}", "\t@:\n".repeat(20_000)));
    is_refused_for_memory(&format!("all: {targets}\n{targets}: lender\nlender: .USE {sources}\n"));
    is_refused_for_memory(&format!(
        ".SUFFIXES: .in\nall: {targets}\n{}:\n.in: {sources}\n\t@:\n",
        targets.replace(' ', ".in ")
    ));
    is_refused_for_memory(&format!("all: {}({sources})\n", "x".repeat(1 << 20)));
}

#[test]
fn a_huge_rule_is_refused_without_a_ulimit_too() {
    let tree = Tree::with_makefile(format!("{}: {}\n", names("t", 20_000), names("s", 20_000)));
    tree.ferry(&["-r"]).exits_with(2).complains_of("Makefile:1: error: ").complains_of("MiB of memory");
}

#[test]
fn work_without_end_is_refused() {
    let comment = format!("#{}\n", "-".repeat(1 << 20));
    let loops =
        format!("{}{comment}{}", format!(".for n in {}\n", names("", 100)).repeat(5), ".endfor\n".repeat(5));
    let includes = format!(
        "{comment}D += x\n.if ${{D:[#]}} < 60\n{}.endif\nD := ${{D:[2..-1]}}\n",
        ".include \"Makefile\"\n".repeat(2)
    );
    let pattern = format!("A = {}\nB := ${{A:M*$Ab}}\n", "a".repeat(1 << 20));
    for makefile in [loops, includes, pattern] {
        Tree::with_makefile(makefile).ferry(&["-r"]).exits_with(2).complains_of("limit of 30000000 steps");
    }
}

#[test]
fn an_environment_that_no_program_could_take_is_refused() {
    let exports: String = (0..20).map(|number| format!("export V{number}=$A\n")).collect();
    let tree = Tree::with_makefile(format!("A = {}\n{exports}all:\n\t@:\n", "x".repeat(4 << 20)));
    tree.ferry(&["-r"]).exits_with(2).complains_of("exported variables pass the limit of 64 MiB");
}
