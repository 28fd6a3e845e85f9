//! Each modifier.

use std::time::{Duration, UNIX_EPOCH};

use crate::support::Tree;

const V: &str = "\
FILES = src/io.c lib/net/tcp.tar.gz README
BIRDS = wren owl tit owl owl emu
SIZES = 2M 30 1k -4 0x10 1g
EMPTY =
";

values! {
    suffix: V, "${FILES:E}" => "c gz";
    head: V, "${FILES:H}" => "src lib/net .";
    root: V, "${FILES:R}" => "src/io lib/net/tcp.tar README";
    tail: V, "${FILES:T}" => "io.c tcp.tar.gz README";
    chains_run_left_to_right: V, "$(FILES:T:R:tu)" => "IO TCP.TAR README";
    matching: V, "${BIRDS:M*w*}|${BIRDS:M??t}|${BIRDS:M[a-e]*}|${BIRDS:M[^o-z]*}" => "wren owl owl owl|tit|emu|emu";
    not_matching: V, "${BIRDS:Nowl:Nt*}" => "wren emu";
    pattern_escapes: "X = a* ab a:b\n", "${X:Ma\\*} ${X:Ma\\:b}" => "a* a:b";
    pattern_from_a_variable: "P = *.h\nX = a.h b.c\n", "${X:M${P}}" => "a.h";
    matching_all_evens_the_spaces: "X = a   b\t c\n", "<${X:M*}>" => "<a b c>";
    quotes_hold_a_word_together: "X = 'a b' \"c d\" e\\ f\n", "${X:[#]} ${X:[2]}" => "3 \"c d\"";
    order: V, "${BIRDS:O}" => "emu owl owl owl tit wren";
    order_reversed: V, "${BIRDS:Or}" => "wren tit owl owl owl emu";
    order_numeric: V, "${SIZES:On}" => "-4 0x10 30 1k 2M 1g";
    order_numeric_reversed: V, "${SIZES:Orn}|${SIZES:Onr:[1]}" => "1g 2M 1k 30 0x10 -4|1g";
    shuffle_keeps_the_words: V, "${BIRDS:Ox:O}" => "emu owl owl owl tit wren";
    shuffle_changes_the_order: "N := ${:U:range=40}\n", "${\"${N:Ox}\" == \"${N:Ox}\":?same:different}" => "different";
    unique_drops_neighbours_only: V, "${BIRDS:u}" => "wren owl tit owl emu";
    quote: "X = a=1 b;$$c 'é'\n", "${X:Q}" => "a=1\\ b\\;\\$c\\ \\'é\\'";
    quote_newline: "", "${.newline:Q}" => "'\n'";
    quote_for_a_make: "X = $$HOME x\n", "${X:q}" => "\\$\\$HOME\\ x";
    range_of_words: V, "${FILES:range}" => "1 2 3";
    range_of_a_count: "N = 2\n", "${:U:range=4} ${:U:range=${N}}" => "1 2 3 4 1 2";
    gmtime: "", "${%F %T:L:gmtime=86461}" => "1970-01-02 00:01:01";
    gmtime_from_a_variable: "T = 1000000000\n", "${%Y:L:gmtime=${T}}" => "2001";
    gmtime_defaults_to_now: "", "${${%Y:L:gmtime} > 2023:?recent:old}" => "recent";
    hash_is_bmakes: "", "${:U:hash} ${:Uabc:hash} ${:Uabcdefg:hash}" => "b2af338b 9ca87054 94186ffd";
    lower_upper_and_title_case: "X = hELLO wOrld\n", "${X:tl}|${X:tu}|${X:tt}" => "hello world|HELLO WORLD|Hello World";
    separator: V, "${FILES:T:ts,} ${FILES:E:ts} ${FILES:E:ts:}" => "io.c,tcp.tar.gz,README cgz c:gz";
    separator_escapes: "X = a b\n", "${X:ts\\t} ${X:ts\\n} ${X:ts\\057} ${X:ts\\x2b}" => "a\tb a\nb a/b a+b";
    one_word_and_back: V, "${BIRDS:tW:[#]} ${BIRDS:tW:tw:[#]}" => "1 6";
    absolute_path: "", "${Makefile gone:L:tA}" => "<tree>/Makefile gone";
    substitute_first_in_each_word: "X = aa aa\n", "${X:S/a/b/}" => "ba ba";
    substitute_everywhere: "X = aa aa\n", "${X:S/a/b/g}" => "bb bb";
    substitute_once: "X = c aa aa\n", "${X:S/a/b/1}" => "c ba aa";
    substitute_in_one_word: "X = a b c\n", "${X:S/ /-/W} ${X:S/ /-/gW}" => "a-b c a-b-c";
    substitute_anchors: "X = aba a\n", "${X:S/^a/</} ${X:S/a$/>/} ${X:S/^a$/=/}" => "<ba < ab> > aba =";
    substitute_ampersand: "X = ab\n", "${X:S/a/[&\\&]/}" => "[a&]b";
    substitute_any_delimiter: "X = /a/b\nN = z\n", "${X:S,/a,${N}\\,,}" => "z,/b";
    regex_groups: V, "${FILES:C/([a-z]+)\\.([a-z])$/\\2-\\1-&/}" => "src/c-io-io.c lib/net/tcp.tar.gz README";
    regex_flags: "X = a1b2 c3\n", "${X:C/[0-9]/_/g}|${X:C/[0-9]/_/1}|${X:C/2 c/_/W}" => "a_b_ c_|a_b2 c3|a1b_3";
    regex_takes_the_longest_match: "X = abc\n", "${X:C/a|ab/-/}" => "-c";
    regex_anchor_holds_once: "X = aaa\n", "${X:C/^a/b/g} ${X:C/^ab?/c/}" => "baa caa";
    choice: "A = 1\n", "${A:?yes:no} ${B:?yes:no} ${${A} > 2:?big:small}" => "yes no small";
    choice_expands_one_branch: "", "${1:?a:${X::=set}}${X:Uunset}" => "aunset";
    old_style_suffix: V, "${FILES:.c=.o}" => "src/io.o lib/net/tcp.tar.gz README";
    old_style_pattern: V, "${FILES:src/%.c=obj/%.o} ${BIRDS:[1]:%=<%>%} ${BIRDS:[1]:w%=x}"
        => "obj/io.o lib/net/tcp.tar.gz README <wren>% x";
    old_style_takes_the_rest: "X = a.c\n", "${X:.c=.o:T}" => "a.o:T";
    word_loop: V, "${FILES:E:@.e.@-x${.e.}@} ${.e.:Ugone}" => "-xc -xgz gone";
    word_loop_with_newlines: "X = a b\n", "${X:@v@$v${.newline}@}" => "a\nb\n";
    remember: "X = a b\n", "${X:tu:_:range:@i@${_:[-$i]}@} ${X:_=KEPT:[1]} ${KEPT}" => "B A a a b";
    default_if_undefined: V, "${NONE:Ux} ${EMPTY:Ux}|${EMPTY:D:Uy}" => "x |";
    value_if_defined: V, "${EMPTY:Dx}|${NONE:Dx}|${NONE:Dx:Uy}" => "x||y";
    default_escapes: "", "${:Ua\\:b\\}c\\$}" => "a:b}c$";
    literal_name: "", "${one two:L:[2]}" => "two";
    command: "", "${:!echo a; echo b!}" => "a b";
    value_as_command: "X = echo hi\n", "${X:sh}" => "hi";
    value_as_command_once: "X = echo x >> log; wc -l < log\n", "${X:sh1:M*} ${X:sh1:M*} ${X:sh:M*}" => "1 1 2";
    assign: "", "${X::=a}${X::+=b}${X::?=c}${Y::?=d}${Z::!=echo e}${X} ${Y} ${Z}" => "a b d e";
    select_by_index: V, "${BIRDS:[1]} ${BIRDS:[-1]} <${BIRDS:[9]}>" => "wren emu <>";
    select_a_range: V, "${BIRDS:[2..3]}|${BIRDS:[-1..4]}" => "owl tit|emu owl owl";
    select_as_one_word: V, "${BIRDS:[*]:[#]} ${BIRDS:[0]:[#]} ${BIRDS:[*]:[@]:[#]}" => "1 1 6";
    empty_value_is_one_word: V, "${EMPTY:[#]}" => "1";
    modifiers_from_a_variable: "M = T:@f@<$$f>@\nX = a/b c/d\n", "${X:${M}:tu}" => "<B> <D>";
}

#[test]
fn local_time_follows_the_zone() {
    Tree::with_makefile("")
        .ferry_with(&[("TZ", "XXX-3")], &["-v", "${%H:L:localtime=1}"])
        .succeeds_printing("03\n");
}

#[test]
fn mtime_reads_each_file_or_falls_back() {
    let tree = Tree::with_makefile("");
    tree.write("old", "");
    tree.set_time("old", UNIX_EPOCH + Duration::from_secs(4321));
    tree.ferry(&["-v", "${old gone:L:mtime=7}"]).succeeds_printing("4321 7\n");
    tree.ferry(&["-v", "${${gone:L:mtime} > 4321:?now:then}"]).succeeds_printing("now\n");
    tree.write("Makefile", "X := ${gone:L:mtime=error}\n");
    tree.ferry(&["-v", "X"]).fails().complains_of("`gone` has no modification time");
}

#[test]
fn path_of_a_node_is_searched_for() {
    let tree = Tree::with_makefile(".PATH: sub\nall: known\n");
    tree.write_oldest_first(&["sub/known", "sub/unnamed"]);
    tree.ferry(&["-v", "${known:P} ${unnamed:P}"]).succeeds_printing("sub/known unnamed\n");
}
