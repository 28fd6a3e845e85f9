//! All that differs between the dialects: a table of named behaviours, with one row for each dialect.
//!
//! Other code asks for a behaviour and never for a dialect. Only the code that picks a row names one.

pub struct Dialect {
    pub startup: Startup,
    pub syntax: Syntax,
    pub macros: Macros,
    pub names: Names,
    pub inference: Inference,
    pub jobs: Jobs,
}

/// What happens before the first makefile is read, and after the last.
pub struct Startup {
    /// The meaning of the short flags, and their form in `MAKEFLAGS`.
    pub flags: FlagSet,
    /// How the makefiles are found, and what is read before them.
    pub prelude: Prelude,
    /// The built-in macros, and from `.SUFFIXES:` on the built-in rules.
    pub builtins: &'static str,
    /// Replaces the built-in `CC`. Outside POSIX, makefiles expect today's C with its extensions.
    pub compiler: Option<&'static str>,
    /// `.TARGETS`, `.INCLUDES` and `.LIBS` are always defined.
    pub defines_lists: bool,
    /// The file that `.MAKE.DEPENDFILE` names is read last.
    pub reads_depend_file: bool,
    /// Sub-makes get the command line's variables expanded, not as written.
    pub passes_on_expanded: bool,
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

/// How lines are read.
pub struct Syntax {
    /// A rule whose targets hold `%` is a pattern rule.
    pub pattern_rules: bool,
    /// `targets := NAME = value` sets a variable of those targets.
    pub conditional_macros: bool,
    /// The special targets that other dialects refuse.
    pub own_special_targets: &'static [&'static [u8]],
    /// A variable's name may hold a colon, as in `NAME:sh = command`.
    pub colon_in_names: bool,
    /// `!` is a dependency operator.
    pub force_operator: bool,
    /// `target: NAME = value` sets a variable of that target.
    pub target_assignments: bool,
    /// Comments and continued lines in a command are left for the shell.
    pub verbatim_commands: bool,
    /// A `;` that comes out of a variable starts a command too.
    pub command_from_expansion: bool,
    /// `target: ;` has a command, though an empty one.
    pub empty_command_counts: bool,
    /// A value runs up to the comment or the newline, blanks and all.
    pub keeps_trailing_blanks: bool,
    /// In `export NAME = value`, the blanks around `=` are part of the name and of the value.
    pub export_keeps_blanks: bool,
    /// `include` looks in the working directory before it looks beside the makefile.
    pub includes_from_here_first: bool,
    /// `include` first brings its file up to date, with the rules read so far.
    pub remakes_includes: bool,
    /// Once there are goals, `.MAIN` is an ordinary target, which `target(.MAIN)` then sees.
    pub late_main_is_ordinary: bool,
}

/// How variables are set and expanded.
pub struct Macros {
    /// The macro `SHELL` chooses the shell, and is kept apart from the environment's `SHELL`.
    pub shell_macro: bool,
    /// The command line overrides a target's own variables too.
    pub command_line_overrides_targets: bool,
    /// A name can be exported before it is defined, and whatever defines it.
    pub exports_any_name: bool,
    /// In `NAME = value`, a reference to `NAME` stands for its old value.
    pub self_reference_is_old_value: bool,
    /// The output of `!=` loses its leading white space.
    pub trims_command_output: bool,
    /// A `$` in the value of `$@` and its like is expanded once more.
    pub expands_locals_again: bool,
    /// `$(@D)` of `/name` is `/`, not empty.
    pub root_is_slash: bool,
    /// Quotes and backslashes hold a word together for modifiers.
    pub words_heed_quotes: bool,
    /// `$(X:S=s)` is a plain substitution, though a modifier starts with the same letter.
    pub substitution_before_modifiers: bool,
    /// The replacement of `:old=new` is expanded a second time, for each word.
    pub expands_replacement_again: bool,
    /// `$(M/regexp/replacement)` and `$(M?yes:no)` are expressions.
    pub regexp_and_choice_forms: bool,
    /// csh's `:h`, `:t`, `:r` and `:e` are modifiers, and `:u` drops every repeat.
    pub csh_modifiers: bool,
}

/// What the names of targets and sources stand for.
pub struct Names {
    /// `{a,b}` stands for `a` and `b`.
    pub brace_alternatives: bool,
    /// A wildcard that matches nothing is dropped. Otherwise it is a name like any other.
    pub drops_unmatched_wildcards: bool,
    /// `./name` is looked for along the path too.
    pub searches_dot_slash: bool,
    /// While makefiles are read, `exists()` does not see a bare name that a `!=` command made.
    pub exists_misses_new_files: bool,
    /// A target that starts with a dot can be the default goal.
    pub dot_target_may_be_main: bool,
    /// A `.PHONY` name needs no rule.
    pub phony_needs_no_rule: bool,
    /// The special target that is made before the goals.
    pub first_target: &'static str,
    /// The special target that is made after the goals.
    pub last_target: &'static str,
}

/// How a target gets the source and the commands that no rule gives it.
pub struct Inference {
    /// A suffix rule works though it was written before its suffixes were declared.
    pub rules_may_precede_suffixes: bool,
    /// Even a target with commands gets an implied source.
    pub despite_commands: bool,
    /// A written source with the target's stem wins over the order of `.SUFFIXES`.
    pub prefers_written_source: bool,
    /// A rule such as `.c.a` makes a member of an archive.
    pub archive_rules: bool,
    /// A suffix such as `.c~` stands for the SCCS file `s.NAME.c`.
    pub tilde_is_sccs: bool,
    /// Targets are also made by `%` rules, found in source trees, and checked out of RCS.
    pub patterns_trees_and_rcs: bool,
}

/// How commands are run, and what is said of them.
pub struct Jobs {
    /// Under `-j`, all the lines of a script share one shell.
    pub one_shell: bool,
    /// The shell has `-e` in effect for each line whose failure counts.
    pub shell_exits_on_error: bool,
    /// A serial make starts a plain line without any shell, so `echo` is the program of that name.
    pub serial_skips_shell: bool,
    /// `-j1` keeps the order of a serial make.
    pub one_job_keeps_order: bool,
    /// The command `...` puts off the rest of the script until the end.
    pub ellipsis_defers: bool,
    /// A file that was found elsewhere has its name replaced in the whole command, not only in `$<` and its like.
    pub rewrites_names: bool,
    /// `-n` runs each line that names `$(MAKE)`.
    pub dry_run_runs_make: bool,
    /// `-q` and `-t` also count a target that has no commands.
    pub question_and_touch_need_no_commands: bool,
    /// A goal is said to be up to date whenever no command ran, even if it was remade.
    pub up_to_date_if_nothing_ran: bool,
    /// A failure is told on standard output, with `*** Error code`, `Stop.` and `stopped in`.
    pub failures_on_stdout: bool,
    /// The exit status when a command failed and the make came to an orderly end.
    pub failure_status: u8,
}

const POSIX_BUILTINS: &str = concat!(include_str!("builtins/posix.mk"), include_str!("builtins/common.mk"));
const MACH_BUILTINS: &str = concat!(include_str!("builtins/mach.mk"), include_str!("builtins/common.mk"));

impl Dialect {
    pub const BSD: Dialect = Dialect {
        startup: Startup {
            flags: FlagSet::Valued,
            prelude: Prelude::SystemMakefile,
            builtins: POSIX_BUILTINS,
            compiler: Some("cc"),
            defines_lists: true,
            reads_depend_file: true,
            passes_on_expanded: true,
        },
        syntax: Syntax {
            pattern_rules: false,
            conditional_macros: false,
            own_special_targets: &[],
            colon_in_names: true,
            force_operator: true,
            target_assignments: true,
            verbatim_commands: false,
            command_from_expansion: false,
            empty_command_counts: false,
            keeps_trailing_blanks: false,
            export_keeps_blanks: true,
            includes_from_here_first: false,
            remakes_includes: false,
            late_main_is_ordinary: true,
        },
        macros: Macros {
            shell_macro: false,
            command_line_overrides_targets: false,
            exports_any_name: false,
            self_reference_is_old_value: false,
            trims_command_output: false,
            expands_locals_again: true,
            root_is_slash: false,
            words_heed_quotes: true,
            substitution_before_modifiers: false,
            expands_replacement_again: true,
            regexp_and_choice_forms: false,
            csh_modifiers: false,
        },
        names: Names {
            brace_alternatives: true,
            drops_unmatched_wildcards: true,
            searches_dot_slash: true,
            exists_misses_new_files: true,
            dot_target_may_be_main: true,
            phony_needs_no_rule: false,
            first_target: ".BEGIN",
            last_target: ".END",
        },
        inference: Inference {
            rules_may_precede_suffixes: false,
            despite_commands: true,
            prefers_written_source: true,
            archive_rules: true,
            tilde_is_sccs: false,
            patterns_trees_and_rcs: false,
        },
        jobs: Jobs {
            one_shell: true,
            shell_exits_on_error: false,
            serial_skips_shell: true,
            one_job_keeps_order: false,
            ellipsis_defers: true,
            rewrites_names: false,
            dry_run_runs_make: false,
            question_and_touch_need_no_commands: true,
            up_to_date_if_nothing_ran: false,
            failures_on_stdout: true,
            failure_status: 1,
        },
    };

    pub const POSIX: Dialect = Dialect {
        startup: Startup {
            prelude: Prelude::Builtins,
            compiler: None,
            defines_lists: false,
            reads_depend_file: false,
            passes_on_expanded: false,
            ..Self::BSD.startup
        },
        syntax: Syntax {
            colon_in_names: false,
            force_operator: false,
            target_assignments: false,
            verbatim_commands: true,
            command_from_expansion: true,
            empty_command_counts: true,
            keeps_trailing_blanks: true,
            export_keeps_blanks: false,
            includes_from_here_first: true,
            remakes_includes: true,
            late_main_is_ordinary: false,
            ..Self::BSD.syntax
        },
        macros: Macros {
            shell_macro: true,
            trims_command_output: true,
            expands_locals_again: false,
            root_is_slash: true,
            words_heed_quotes: false,
            substitution_before_modifiers: true,
            expands_replacement_again: false,
            ..Self::BSD.macros
        },
        names: Names {
            brace_alternatives: false,
            drops_unmatched_wildcards: false,
            exists_misses_new_files: false,
            dot_target_may_be_main: false,
            phony_needs_no_rule: true,
            ..Self::BSD.names
        },
        inference: Inference {
            rules_may_precede_suffixes: true,
            despite_commands: false,
            prefers_written_source: false,
            tilde_is_sccs: true,
            ..Self::BSD.inference
        },
        jobs: Jobs {
            one_shell: false,
            shell_exits_on_error: true,
            serial_skips_shell: false,
            one_job_keeps_order: true,
            ellipsis_defers: false,
            rewrites_names: false,
            dry_run_runs_make: true,
            question_and_touch_need_no_commands: false,
            up_to_date_if_nothing_ran: true,
            failures_on_stdout: false,
            failure_status: 2,
        },
    };

    pub const MACH: Dialect = Dialect {
        startup: Startup {
            flags: FlagSet::Letters,
            prelude: Prelude::Makeconf,
            builtins: MACH_BUILTINS,
            ..Self::POSIX.startup
        },
        syntax: Syntax {
            pattern_rules: true,
            conditional_macros: true,
            own_special_targets: &[b".EXIT", b".EXPORT", b".INIT", b".INOBJECTDIR", b".RCSTIME"],
            keeps_trailing_blanks: false,
            ..Self::POSIX.syntax
        },
        macros: Macros {
            command_line_overrides_targets: true,
            exports_any_name: true,
            self_reference_is_old_value: true,
            regexp_and_choice_forms: true,
            csh_modifiers: true,
            ..Self::POSIX.macros
        },
        names: Names {
            searches_dot_slash: false,
            first_target: ".INIT",
            last_target: ".EXIT",
            ..Self::POSIX.names
        },
        inference: Inference {
            archive_rules: false,
            tilde_is_sccs: false,
            patterns_trees_and_rcs: true,
            ..Self::POSIX.inference
        },
        jobs: Jobs { shell_exits_on_error: false, rewrites_names: true, ..Self::POSIX.jobs },
    };
}

impl Default for &Dialect {
    fn default() -> Self {
        &Dialect::BSD
    }
}
