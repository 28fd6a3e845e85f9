//! The makefile language, row by row. Each row of a table below is a test of its own.

/// `name: makefile, expression => value;` checks what `-v` prints.
macro_rules! values {
    ($($name:ident: $makefile:expr, $expression:expr => $value:expr;)*) => {$(
        #[test]
        fn $name() {
            let run = crate::support::Tree::with_makefile($makefile).ferry(&["-r", "-v", $expression]);
            run.succeeds_printing(&format!("{}\n", $value));
            assert_eq!(run.stderr, "");
        }
    )*};
}

/// `name: makefile, [arguments] => output;` checks what a build prints.
macro_rules! builds {
    ($($name:ident: $makefile:expr, [$($argument:expr),*] => $output:expr;)*) => {$(
        #[test]
        fn $name() {
            crate::support::Tree::with_makefile($makefile).ferry(&[$($argument),*]).succeeds_printing($output);
        }
    )*};
}

/// `name: makefile => line, [words];` checks that the make fails, names the line and says the words. A list of
/// arguments for all the rows may come first.
macro_rules! refusals {
    ($name:ident: $($rest:tt)*) => { refusals! { [] $name: $($rest)* } };
    ($arguments:tt $($name:ident: $makefile:expr => $line:expr, [$($words:expr),*];)*) => {$(
        #[test]
        fn $name() {
            crate::support::Tree::with_makefile($makefile)
                .ferry(&[&["-r"][..], &$arguments].concat())
                .fails()
                .complains_of(&format!("Makefile:{}: error: ", $line))
                $(.complains_of($words))*;
        }
    )*};
}

mod conditionals;
mod differential;
mod directives;
mod errors;
mod files;
mod limits;
mod mach;
mod modifiers;
mod posix;
mod rules;
mod variables;
