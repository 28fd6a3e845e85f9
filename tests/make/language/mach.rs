//! The macros of the Mach dialect.

use crate::support::Tree;

/// `name: makefile, [arguments] => output;`
macro_rules! mach {
    ($($name:ident: $makefile:expr, [$($argument:expr),*] => $output:expr;)*) => {
        builds! { $($name: $makefile, ["--dialect", "mach" $(, $argument)*] => $output;)* }
    };
}

mach! {
    suffix_translation: "L = a.c b.cc\nall:; @echo $(L:.c=.o)\n", [] => "a.o b.cc\n";
    regexp_with_ampersand: "L = p q\nall:; @echo $(L/.*/-&-)\n", [] => "-p- -q-\n";
    regexp_with_groups: "L = a.c b.h\nall:; @echo $(L/(.*)\\.c$/\\1.o)\n", [] => "a.o b.h\n";
    regexp_with_semicolons: "L = s/a t/b\nall:\n\t@echo ${L;^s/;o/x/}\n", [] => "o/x/a t/b\n";
    regexp_with_an_escaped_slash: "L = s/a\nall:; @echo $(L/\\//-)\n", [] => "s-a\n";
    regexp_from_a_macro: "L = ab\nP = b\nall:; @echo $(L/$(P)/c)\n", [] => "ac\n";
    regexp_may_drop_words: "L = a.c b.h c.c\nall:; @echo '$(L/.*h/)'\n", [] => "a.c c.c\n";
    regexp_result_is_evaluated_again: "L = p q\np = 1\nq = 2\nall:; @echo $(L/.*/${&})\n", [] => "1 2\n";
    regexp_in_a_dependency_line: "L = p q\nall: $(L;.*;&.x); @echo $>\np.x q.x:\n", [] => "p.x q.x\n";
    unique_drops_all_duplicates: "L = b a b c a\nall:; @echo $(L:u)\n", [] => "b a c\n";
    csh_modifiers_in_either_case: "F = d/f.c\nall:; @echo $(F:h) $(F:t) $(F:r) $(F:e) $(F:H) $(F:T) $(F:R) $(F:E)\n", []
        => "d f.c d/f c d f.c d/f c\n";
    conditional_on_being_defined: "E =\nV = v\nall:; @echo $(E?$V:no) $(N?yes:no) $(N?yes)\n", [] => "v no\n";
    nested_name: "K = VAX\nVAXFLAGS = f\nall:; @echo $(${K}FLAGS)\n", [] => "f\n";
    self_reference_is_resolved_at_once: "A = $B\nA = <$(A)> ${A} $A\nB = late\nall:; @echo '$A'\n", [] => "<late> late late\n";
    self_reference_with_a_modifier: "A = a.c\nA = $(A:.c=.o) b\nall:; @echo $A\n", [] => "a.o b\n";
    conditional_macro: "V = all\nall: a b\na := V = own $(V)\na b:; @echo $V\n", [] => "own all\nall\n";
    conditional_macro_of_several_targets: "all: a b\na b := V = own\nall a b:; @echo $@$V\n", [] => "aown\nbown\nall\n";
    command_line_beats_a_conditional_macro: "a := V = own\na:; @echo $V\n", ["V=line"] => "line\n";
    export: ".EXPORT: V\nV = $W\nW = late\nall:; @echo $$V\n", [] => "late\n";
    escaped_hash: "V = a\\#b # note\nall:; @echo '$V'\n", [] => "a#b\n";
    dynamic_dependency: "d/a: $$@.c $$(@F).h; @echo $>\nd/a.c a.h:\n", [] => "d/a.c a.h\n";
    newer_file_parts: "a: d/b; @echo $(?F) $(?D)\nd/b:\n", [] => "b d\n";
    default_macros: "all:; @echo $(CO) $(COFLAGS) $(CC)\n", [] => "co -q cc\n";
    default_suffixes: "all:; @echo $(.SUFFIXES)\n", [] => ".out .o .s .c .f .e .r .y .l .p\n";
}

#[test]
fn self_reference_extends_the_environment() {
    let tree = Tree::with_makefile("P = /a:$(P):/z\n.EXPORT: P\nall:; @echo $$P\n");
    tree.ferry_with(&[("P", "/m")], &["--dialect", "mach"]).succeeds_printing("/a:/m:/z\n");
}

#[test]
fn bad_regexp_is_an_error_with_its_place() {
    let run = Tree::with_makefile("L = a\nall:\n\t@echo $(L/[/x)\n").ferry(&["--dialect", "mach"]);
    run.fails().complains_of("Makefile:3: error: bad regular expression");
}
