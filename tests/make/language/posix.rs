//! The language where POSIX differs from bmake, and what POSIX.1-2024 added.

use crate::support::Tree;

builds! {
    immediate_macro: ".POSIX:\nB = 1\nA ::= $B $$x $C\nB = 2\nC = 3\nall:; @echo '$A'\n", [] => "1 $x \n";
    immediate_macro_appends_at_once: ".POSIX:\nA ::= a\nB = 1\nA += $B\nB = 2\nall:; @echo $A\n", [] => "a 1\n";
    quoted_macro_appends_lazily: ".POSIX:\nB = 1\nA :::= $B$$\nA += $B\nB = 2\nall:; @echo '$A'\n", [] => "1$ 2\n";
    shell_macro_drops_leading_space: ".POSIX:\nA != printf '  a\\nb\\n'\nall:; @echo '<$A>'\n", [] => "<a b>\n";
    substitution_is_never_a_modifier: ".POSIX:\nA = a.S b.M\nall:; @echo $(A:S=s) $(A:M=m)\n", [] => "a.s b.M a.S b.m\n";
    pattern_substitution: ".POSIX:\nA = s/a.c b.c\nall:; @echo $(A:s/%.c=o/%.o)\n", [] => "o/a.o b.c\n";
    continuation_reaches_the_shell: ".POSIX:\nall:\n\t@echo 'a\\\n\t b'\n", [] => "a\\\n b\n";
    continuation_inside_a_macro_is_a_space: ".POSIX:\nA = x\nall:\n\t@echo '$(A:x=a\\\n\tb)'\n", [] => "a b\n";
    value_keeps_its_trailing_blanks: ".POSIX:\nA = a  # note\nB = b \nall:; @echo '<$A$B>'\n", [] => "<a  b >\n";
    quotes_do_not_join_words: ".POSIX:\nA = it's.c b.c\nall:; @echo \"$(A:.c=.o)\"\n", [] => "it's.o b.o\n";
    hash_in_an_inline_command: ".POSIX:\nall: ; @echo 'a#b'\n", [] => "a#b\n";
    exclamation_mark_is_no_operator: ".POSIX:\nhi!:; @echo '$@'\n", [] => "hi!\n";
    braces_are_plain: ".POSIX:\n{a,b}:; @echo '$@'\n", [] => "{a,b}\n";
    line_that_expands_to_nothing: ".POSIX:\n$(NONE)\nall:; @echo a\n", [] => "a\n";
    dotted_target_is_not_the_default: ".POSIX:\n.OTHER:; @echo no\nall:; @echo yes\n", [] => "yes\n";
    rule_may_come_before_its_suffixes: ".POSIX:\n.p.q:; @echo $<\n.SUFFIXES: .p .q\nx.p:\n", ["x.q"] => "x.p\n";
    default_macros: ".POSIX:\nall:; @echo $(AR) $(ARFLAGS) $(CC) $(YACC) $(LEX) $(GET) $(SCCSGETFLAGS)\n", []
        => "ar -rv c99 yacc lex get -s\n";
    default_suffixes: ".POSIX:\n", ["-v", "${.SUFFIXES}"] => ".o .c .y .l .a .sh .f .c~ .y~ .l~ .sh~ .f~\n";
}

#[test]
fn environment_beats_the_defaults_but_does_not_choose_the_shell() {
    let tree = Tree::with_makefile(".POSIX:\nall:; @echo $(CC) $(SHELL) $$SHELL\n");
    tree.ferry_with(&[("CC", "mine"), ("SHELL", "/login")], &[]).succeeds_printing("mine /bin/sh /login\n");
}

#[test]
fn empty_rule_is_found_and_does_nothing() {
    let tree = Tree::with_makefile(".POSIX:\n.c.o: ;\n");
    tree.write("a.c", "not C");
    tree.ferry(&["a.o"]).succeeds().never_says("c99");
}

#[test]
fn include_is_relative_to_the_working_directory() {
    let tree = Tree::with_makefile(".POSIX:\ninclude sub/a.mk # note\n");
    tree.write("sub/a.mk", "include b.mk\n");
    tree.write("sub/b.mk", "A = beside\n");
    tree.write("b.mk", "A = here\n");
    tree.ferry(&["-v", "A"]).succeeds_printing("here\n");
}
