//! Past a limit comes a refusal; below it, size does no harm. A test that is not linear here never ends.

use crate::support::Tree;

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
