//! What the command line asks of a build.

use ferry_makefile::Attributes;

/// How far commands are only shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum DryRun {
    #[default]
    None,
    /// `-n`: the scripts of `.MAKE` targets still run.
    ExceptSubMakes,
    /// `-N`
    Everything,
}

/// A make's part in the live line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Showing {
    #[default]
    Nothing,
    /// A make above draws the line, and wants to know how many jobs are to come.
    Forecast,
    Line,
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// `.CURDIR`.
    pub start: Vec<u8>,
    /// This make's own job limit. `None` is a serial make, with a shell for each line.
    pub jobs: Option<usize>,
    /// The language has order-only sources, and lacks `.ORDER`. The audit's advice goes by that.
    pub has_order_only: bool,
    /// `-k`
    pub keep_going: bool,
    /// `-i`
    pub ignore_errors: bool,
    /// `-s`
    pub silent: bool,
    pub dry_run: DryRun,
    /// `-q`
    pub question: bool,
    /// `-t`
    pub touch: bool,
    /// `randomize-targets` in `.MAKE.MODE`.
    pub shuffle: bool,
    pub has_cache: bool,
    /// Whether the executor is to learn what every job does, and in which order the makefile puts them.
    pub studies_jobs: bool,
    /// Whether this make would run one job at a time even if the top make had `-j`.
    pub is_always_serial: bool,
    /// `--repair`
    pub repair: bool,
    /// Whether this make is part of a scout, and so hands its jobs over as guesses.
    pub is_scout: bool,
    /// The letters of `-d`; `g1` to `g3` are their digits.
    pub debug: Vec<u8>,
    /// `--headings`
    pub headings: bool,
    /// `--explain`
    pub explain: bool,
    pub meta: Option<crate::meta::Mode>,
    /// The program that [`crate::watch`] describes, if this system has one.
    pub watcher: Option<Vec<u8>>,
    pub mach: crate::mach::Setup,
    pub showing: Showing,
}

impl Options {
    pub fn debugs(&self, letter: u8) -> bool {
        self.debug.contains(&letter)
    }

    /// Whether the lines without a `+` run, in the script of a target with these attributes.
    pub fn runs_script_of(&self, attributes: Attributes) -> bool {
        let excepts_sub_makes = self.dry_run != DryRun::Everything && !self.question;
        self.runs_scripts() || (excepts_sub_makes && attributes.contains(Attributes::MAKE))
    }

    /// Whether ordinary scripts really run.
    pub fn runs_scripts(&self) -> bool {
        self.dry_run == DryRun::None && !self.question && !self.touch
    }
}
