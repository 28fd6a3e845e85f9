//! How meta mode is set up: the words of `.MAKE.MODE`, and the defaults of its variables.

use ferry_makefile::{Makefile, Origin, boolean};

/// Gives the variables of meta mode the values that the makefiles have left open.
pub fn set_defaults(makefile: &mut Makefile) {
    makefile.set(b".MAKE.META.PREFIX", b"Building ${.TARGET:H:tA}/${.TARGET:T}", Origin::Default);
    makefile.append(b".MAKE.META.IGNORE_PATHS", super::scope::IGNORED_BY_DEFAULT.as_bytes());
}

/// The words of `.MAKE.MODE` that bear on meta mode.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mode {
    /// `curdirOk=`
    pub(crate) in_source_directory: bool,
    /// `env`
    pub(crate) keeps_environment: bool,
    pub(crate) verbose: bool,
    /// `ignore-cmd`
    pub(crate) ignores_commands: bool,
    pub(crate) silent: bool,
    /// `nofilemon`
    pub(crate) untraced: bool,
    pub(crate) read_only: bool,
    /// `missing-meta=`
    pub(crate) needs_file: bool,
    /// `missing-filemon=`
    pub(crate) needs_trace: bool,
}

impl Mode {
    /// `None` without the word `meta`. The text is in lower case.
    pub fn parse(text: &[u8]) -> Option<Mode> {
        let mut mode = Mode::default();
        let mut is_on = false;
        for word in text.split(u8::is_ascii_whitespace) {
            let mut halves = word.splitn(2, |&byte| byte == b'=');
            let switch = match halves.next().unwrap_or_default() {
                b"meta" => &mut is_on,
                b"curdirok" => &mut mode.in_source_directory,
                b"env" => &mut mode.keeps_environment,
                b"verbose" => &mut mode.verbose,
                b"ignore-cmd" => &mut mode.ignores_commands,
                b"silent" => &mut mode.silent,
                b"nofilemon" => &mut mode.untraced,
                b"read-only" | b"read" => &mut mode.read_only,
                b"missing-meta" => &mut mode.needs_file,
                b"missing-filemon" => &mut mode.needs_trace,
                _ => continue,
            };
            *switch = boolean(halves.next().unwrap_or_default(), true);
        }
        is_on.then_some(mode)
    }
}
