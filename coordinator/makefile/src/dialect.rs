//! All that differs between the dialects: a table with a row for each named behaviour, and a column for each dialect.
//!
//! Other code asks for a behaviour and never for a dialect. Only the code that picks a column names one.

/// Makes a type of each group of rows, and a constant of each column.
macro_rules! behaviours {
    ($($(#[$about:meta])* $group:ident: $Group:ident {
        $($(#[$meaning:meta])* $name:ident: $Type:ty = [$bsd:expr, $posix:expr, $mach:expr],)*
    })*) => {
        pub struct Dialect {
            $(pub $group: $Group,)*
        }

        $($(#[$about])* pub struct $Group {
            $($(#[$meaning])* pub $name: $Type,)*
        })*

        impl Dialect {
            pub const BSD: Dialect = Dialect { $($group: $Group { $($name: $bsd,)* },)* };
            pub const POSIX: Dialect = Dialect { $($group: $Group { $($name: $posix,)* },)* };
            pub const MACH: Dialect = Dialect { $($group: $Group { $($name: $mach,)* },)* };
        }
    };
}

// The columns are BSD, POSIX and Mach.
behaviours! {
    /// What happens before the first makefile is read, and after the last.
    startup: Startup {
        /// The meaning of the short flags, and their form in `MAKEFLAGS`.
        flags: FlagSet = [FlagSet::Valued, FlagSet::Valued, FlagSet::Letters],
        /// How the makefiles are found, and what is read before them.
        prelude: Prelude = [Prelude::SystemMakefile, Prelude::Builtins, Prelude::Makeconf],
        /// The built-in macros, and from `.SUFFIXES:` on the built-in rules.
        builtins: &'static str = [POSIX_BUILTINS, POSIX_BUILTINS, MACH_BUILTINS],
        /// Replaces the built-in `CC`. Outside POSIX, makefiles expect today's C with its extensions.
        compiler: Option<&'static str> = [Some("cc"), None, None],
        /// `.TARGETS`, `.INCLUDES` and `.LIBS` are always defined.
        defines_lists: bool = [true, false, false],
        /// The file that `.MAKE.DEPENDFILE` names is read last.
        reads_depend_file: bool = [true, false, false],
        /// Sub-makes get the command line's variables expanded, not as written.
        passes_on_expanded: bool = [true, false, false],
    }

    /// How lines are read.
    syntax: Syntax {
        /// A rule whose targets hold `%` is a pattern rule.
        pattern_rules: bool = [false, false, true],
        /// `targets := NAME = value` sets a variable of those targets.
        conditional_macros: bool = [false, false, true],
        /// The special targets that other dialects refuse.
        own_special_targets: &'static [&'static [u8]] = [&[], &[], MACH_TARGETS],
        /// A variable's name may hold a colon, as in `NAME:sh = command`.
        colon_in_names: bool = [true, false, false],
        /// `!` is a dependency operator.
        force_operator: bool = [true, false, false],
        /// `target: NAME = value` sets a variable of that target.
        target_assignments: bool = [true, false, false],
        /// Comments and continued lines in a command are left for the shell.
        verbatim_commands: bool = [false, true, true],
        /// A `;` that comes out of a variable starts a command too.
        command_from_expansion: bool = [false, true, true],
        /// `target: ;` has a command, though an empty one.
        empty_command_counts: bool = [false, true, true],
        /// A value runs up to the comment or the newline, blanks and all.
        keeps_trailing_blanks: bool = [false, true, false],
        /// In `export NAME = value`, the blanks around `=` are part of the name and of the value.
        export_keeps_blanks: bool = [true, false, false],
        /// `include` looks in the working directory before it looks beside the makefile.
        includes_from_here_first: bool = [false, true, true],
        /// `include` first brings its file up to date, with the rules read so far.
        remakes_includes: bool = [false, true, true],
        /// Once there are goals, `.MAIN` is an ordinary target, which `target(.MAIN)` then sees.
        late_main_is_ordinary: bool = [true, false, false],
    }

    /// How variables are set and expanded.
    macros: Macros {
        /// The macro `SHELL` chooses the shell, and is kept apart from the environment's `SHELL`.
        shell_macro: bool = [false, true, true],
        /// The command line overrides a target's own variables too.
        command_line_overrides_targets: bool = [false, false, true],
        /// A name can be exported before it is defined, and whatever defines it.
        exports_any_name: bool = [false, false, true],
        /// In `NAME = value`, a reference to `NAME` stands for its old value.
        self_reference_is_old_value: bool = [false, false, true],
        /// The output of `!=` loses its leading white space.
        trims_command_output: bool = [false, true, true],
        /// A `$` in the value of `$@` and its like is expanded once more.
        expands_locals_again: bool = [true, false, false],
        /// `$(@D)` of `/name` is `/`, not empty.
        root_is_slash: bool = [false, true, true],
        /// Quotes and backslashes hold a word together for modifiers.
        words_heed_quotes: bool = [true, false, false],
        /// `$(X:S=s)` is a plain substitution, though a modifier starts with the same letter.
        substitution_before_modifiers: bool = [false, true, true],
        /// The replacement of `:old=new` is expanded a second time, for each word.
        expands_replacement_again: bool = [true, false, false],
        /// `$(M/regexp/replacement)` and `$(M?yes:no)` are expressions.
        regexp_and_choice_forms: bool = [false, false, true],
        /// csh's `:h`, `:t`, `:r` and `:e` are modifiers, and `:u` drops every repeat.
        csh_modifiers: bool = [false, false, true],
    }

    /// What the names of targets and sources stand for.
    names: Names {
        /// `{a,b}` stands for `a` and `b`.
        brace_alternatives: bool = [true, false, false],
        /// A wildcard that matches nothing is dropped. Otherwise it is a name like any other.
        drops_unmatched_wildcards: bool = [true, false, false],
        /// `./name` is looked for along the path too.
        searches_dot_slash: bool = [true, true, false],
        /// While makefiles are read, `exists()` does not see a bare name that a `!=` command made.
        exists_misses_new_files: bool = [true, false, false],
        /// A target that starts with a dot can be the default goal.
        dot_target_may_be_main: bool = [true, false, false],
        /// A `.PHONY` name needs no rule.
        phony_needs_no_rule: bool = [false, true, true],
        /// The special target that is made before the goals.
        first_target: &'static str = [".BEGIN", ".BEGIN", ".INIT"],
        /// The special target that is made after the goals.
        last_target: &'static str = [".END", ".END", ".EXIT"],
    }

    /// How a target gets the source and the commands that no rule gives it.
    inference: Inference {
        /// A suffix rule works though it was written before its suffixes were declared.
        rules_may_precede_suffixes: bool = [false, true, true],
        /// Even a target with commands gets an implied source.
        despite_commands: bool = [true, false, false],
        /// A written source with the target's stem wins over the order of `.SUFFIXES`.
        prefers_written_source: bool = [true, false, false],
        /// A rule such as `.c.a` makes a member of an archive.
        archive_rules: bool = [true, true, false],
        /// A suffix such as `.c~` stands for the SCCS file `s.NAME.c`.
        tilde_is_sccs: bool = [false, true, false],
        /// Targets are also made by `%` rules, found in source trees, and checked out of RCS.
        patterns_trees_and_rcs: bool = [false, false, true],
    }

    /// How commands are run, and what is said of them.
    jobs: Jobs {
        /// Under `-j`, all the lines of a script share one shell.
        one_shell: bool = [true, false, false],
        /// The shell has `-e` in effect for each line whose failure counts.
        shell_exits_on_error: bool = [false, true, true],
        /// A serial make starts a plain line without any shell, so `echo` is the program of that name.
        serial_skips_shell: bool = [true, false, false],
        /// `-j1` keeps the order of a serial make.
        one_job_keeps_order: bool = [false, true, true],
        /// The command `...` puts off the rest of the script until the end.
        ellipsis_defers: bool = [true, false, false],
        /// A file that was found elsewhere has its name replaced in the whole command, not only in `$<` and its like.
        rewrites_names: bool = [false, false, true],
        /// `-n` runs each line that names `$(MAKE)`.
        dry_run_runs_make: bool = [false, true, true],
        /// `-q` and `-t` also count a target that has no commands.
        question_and_touch_need_no_commands: bool = [true, false, false],
        /// A goal is said to be up to date whenever no command ran, even if it was remade.
        up_to_date_if_nothing_ran: bool = [false, true, true],
        /// A failure is told on standard output, with `*** Error code`, `Stop.` and `stopped in`.
        failures_on_stdout: bool = [true, false, false],
        /// The exit status when a command failed and the make came to an orderly end.
        failure_status: u8 = [1, 2, 2],
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlagSet {
    /// `-C`, `-d`, `-m` and others take values, and `MAKEFLAGS` is a command line.
    Valued,
    /// Only `-f` and `-j` take values, other letters steer RCS, and `MAKEFLAGS` starts with bare letters.
    Letters,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prelude {
    /// Enter the object directory and read `sys.mk`.
    SystemMakefile,
    /// Read the built-in rules alone.
    Builtins,
    /// Read the built-in rules and `Makeconf`, and look for makefiles in its source trees and in RCS.
    Makeconf,
}

const POSIX_BUILTINS: &str = concat!(include_str!("builtins/posix.mk"), include_str!("builtins/common.mk"));
const MACH_BUILTINS: &str = concat!(include_str!("builtins/mach.mk"), include_str!("builtins/common.mk"));
const MACH_TARGETS: &[&[u8]] = &[b".EXIT", b".EXPORT", b".INIT", b".INOBJECTDIR", b".RCSTIME"];

impl Default for &Dialect {
    fn default() -> Self {
        &Dialect::BSD
    }
}
