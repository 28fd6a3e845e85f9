//! Makefiles as people save them.

use crate::support::Tree;

const CLEAN: &str = "\
W = naïve \\
\tcafé
.if defined(W) # ü
.for n in é
all: $n
.endfor
.endif
é:
\t@echo $@ \\
\t$W.
";

fn reads_as_clean(bytes: impl AsRef<[u8]>) {
    Tree::with_makefile(&bytes).ferry(&[]).succeeds_printing("é naïve café.\n");
    let including = Tree::with_makefile("include saved\n");
    including.write("saved", bytes);
    including.ferry(&[]).succeeds_printing("é naïve café.\n");
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn any_line_ends() {
    reads_as_clean(CLEAN);
    reads_as_clean(CLEAN.replace('\n', "\r\n"));
    reads_as_clean(CLEAN.replace('\n', "\r"));
    reads_as_clean(CLEAN.trim_end());
}

#[test]
fn byte_order_mark() {
    reads_as_clean(format!("\u{feff}{CLEAN}"));
}

#[test]
fn utf16_of_either_order_with_or_without_a_mark() {
    for text in [CLEAN.to_owned(), format!("\u{feff}{}", CLEAN.replace('\n', "\r\n"))] {
        reads_as_clean(utf16(&text, u16::to_le_bytes));
        reads_as_clean(utf16(&text, u16::to_be_bytes));
    }
}

#[test]
fn damaged_utf16_is_refused_by_name() {
    Tree::with_makefile(b"\xff\xfea\0:").ferry(&[]).fails().complains_of("UTF-16");
}

#[test]
fn posix_is_declared_behind_a_mark_and_comments() {
    for text in ["\u{feff}# note\r\n\r\n.POSIX: # note\r\n", "# note\r.POSIX:\rall:\r"] {
        Tree::with_makefile(text).ferry(&["-v", "CC"]).succeeds_printing("c99\n");
    }
}

#[test]
fn latin1_passes_through() {
    let run = Tree::with_makefile(b"# \xe9t\xe9\nA = \xe0\xa0\nall:; @echo $A\xff\n").ferry(&[]);
    assert_eq!(run.succeeds().stdout_bytes, b"\xe0\xa0\xff\n");
}

#[test]
fn zero_byte_is_refused_with_its_line() {
    Tree::with_makefile(b"all:\n\ta\0b\n")
        .ferry(&[])
        .fails()
        .complains_of("Makefile:2: error: this line holds a zero");
}

#[test]
fn directory_with_spaces() {
    let makefile = "\
include ${.CURDIR}/a.mk
.PATH: ${.CURDIR}/none ${.CURDIR}/src
all: in ${.CURDIR}/out
${.CURDIR}/out: ${.CURDIR}/a.mk
\t@echo '$A $@ $>'
";
    let tree = Tree::empty();
    tree.write("my own work/Makefile", makefile);
    tree.write("my own work/a.mk", "A = read\n");
    tree.write("my own work/src/in", "");
    tree.ferry(&["-C", "my own work"])
        .succeeds_printing("read <tree>/my own work/out <tree>/my own work/a.mk\n");
}
