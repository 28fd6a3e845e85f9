//! The variables that are left out of a key. `identity`, `bystanders` and `locale` say when one counts after all.

/// Among an entry's variables, this stands for the descriptors above 2 that the job would inherit.
pub(crate) const DESCRIPTORS: &[u8] = b"<&";
/// And this for `LANG`, with all English locales taken for one.
pub(crate) const LANGUAGE_OF_LANG: &[u8] = b"LANG=";

/// A last `*` matches any ending.
#[rustfmt::skip]
const MEANINGLESS: &[&str] = &[
    "FERRY_*", "MAKE_TERMERR", "MAKE_TERMOUT", "_HOST_OSREL",
    "_", "OLDPWD", "SHLVL", "PS1", "PS2", "PROMPT_COMMAND", "HIST*", "MAIL", "MOTD_SHOWN", "SUDO_*",
    "TERM", "TERM_*", "TERMCAP", "COLORTERM", "COLUMNS", "LINES", "LS_COLORS", "STY", "TMUX*", "WINDOW", "WINDOWID",
    "ALACRITTY_*", "GNOME_TERMINAL_*", "ITERM_*", "KITTY_*", "KONSOLE_*", "VSCODE_*", "VTE_VERSION", "WEZTERM_*",
    "SSH_*", "GPG_AGENT_INFO", "GPG_TTY", "DISPLAY", "WAYLAND_DISPLAY", "XAUTHORITY", "SESSION_MANAGER",
    "DBUS_SESSION_BUS_ADDRESS", "XDG_SEAT", "XDG_SESSION_*", "XDG_VTNR",
    "INVOCATION_ID", "JOURNAL_STREAM", "SYSTEMD_EXEC_PID",
];

/// These count once a job asks who the user is, what the host is called, or for a name in a user's directory.
pub(crate) const OF_USER: &[&str] = &["USER", "USERNAME", "LOGNAME"];
/// These count once a compiler has printed for a terminal.
pub(crate) const OF_TERMINAL: &[&str] = &["TERM", "COLORTERM", "COLUMNS", "TERM_URLS"];
pub(crate) const OF_HOST: &[&str] = &["HOSTNAME"];
pub(crate) const OF_HOME: &[&str] =
    &["HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME", "XDG_STATE_HOME", "XDG_RUNTIME_DIR"];

/// They are in the key, but without the number of jobs and the jobserver.
pub(crate) const OF_FLAGS: &[&str] = &["MAKEFLAGS", "MFLAGS", "CARGO_MAKEFLAGS"];

/// No known program reads these but to find another program or a place for temporary files. They are in the exact key,
/// and not in the portable one.
#[rustfmt::skip]
const CIRCUMSTANCES: &[&str] = &[
    "PATH", "TMPDIR",
    "MAKE", "MAKEFLAGS", "MAKELEVEL", "MAKEOVERRIDES", "MAKESYSPATH", "MAKE_RESTARTS", "MFLAGS", "GNUMAKEFLAGS", "CARGO_MAKEFLAGS", ".MAKE*",
    "CI", "CI_*", "CONTINUOUS_INTEGRATION", "GITHUB_*", "RUNNER_*", "ACTIONS_*", "GITLAB_*", "FF_*", "BUILDKITE*", "CIRCLE*",
    "TRAVIS*", "JENKINS_*", "HUDSON_*", "BUILD_*", "JOB_*", "NODE_*", "EXECUTOR_NUMBER", "WORKSPACE*", "GIT_*", "BRANCH_NAME",
    "CHANGE_*", "STAGE_NAME", "RUN_*", "TF_BUILD", "AGENT_*", "SYSTEM_*", "PIPELINE_*", "TEAMCITY_*", "DRONE*", "BITBUCKET_*",
    "CIRRUS_*", "CODEBUILD_*", "APPVEYOR*", "SEMAPHORE*", "FORGEJO_*", "GITEA_*", "KUBERNETES_*", "ImageOS", "ImageVersion",
    "SHELL", "EDITOR", "VISUAL", "PAGER", "BROWSER", "LESS*", "MANPATH", "INFOPATH", "XDG_*", "DESKTOP_*", "GDM*", "GNOME_*",
    "GTK*", "KDE_*", "QT_*", "XMODIFIERS", "WSL*", "DEBIAN_FRONTEND", "DOCKER_*", "KUBECONFIG",
    "http_proxy", "https_proxy", "no_proxy", "HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY",
    "ANDROID_*", "CARGO_HOME", "DOTNET_*", "GOPATH", "GOROOT*", "JAVA_HOME*", "NVM_*", "PIPX_*", "PYENV_*", "RUSTUP_*", "VIRTUAL_ENV*",
    "CONDA", "GOBIN", "GOPROXY", "HOSTTYPE", "LSCOLORS", "ZSH",
];

/// A portable entry always depends on these. They are not in its key, so that a miss can name them.
pub(crate) const OF_LANGUAGE: &[&str] = &["LANG", "LANGUAGE", "LC_ALL"];

/// Known programs read these, and put some of the names together from pieces, where no search would find them.
#[rustfmt::skip]
const SETTINGS: &[&str] = &[
    "LC_*", "LD_*", "GLIBC_*", "MALLOC_*", "POSIX*", "_POSIX*", "BASH*", "SHELLOPTS", "CMAKE_*", "SOURCE_DATE_EPOCH",
    "GCC_*", "G++_*", "BINUTILS_*", "GFORTRAN_*", "DEB_*", "CCC_*", "CLANG_*", "LLD_*", "LLVM_*",
    "C_INCLUDE_PATH", "CPLUS_INCLUDE_PATH", "COMPILER_PATH", "LIBRARY_PATH",
];

/// A shorter value turns up by chance everywhere, and is no secret of a cache's to keep.
pub const SHORTEST_SECRET: usize = 5;

/// A shorter name without a `_`, such as `CC` or `VERSION`, stands in most large programs by chance.
const SHORTEST_BYSTANDER: usize = 9;

/// How a variable of the exact key counts for a portable entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Weight {
    /// It is in the portable key too.
    Key,
    /// `bystanders` has the rule.
    Bystander,
    /// It counts only if the entry names it.
    Circumstance,
}

/// The user's changes to the list.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Ignored {
    pub more: Vec<String>,
    pub except: Vec<String>,
}

/// No message is translated into these locales, so they differ only in their quotes.
pub(crate) fn is_english(locale: &[u8]) -> bool {
    matches!(locale.split(|&byte| byte == b'.').next(), Some(b"" | b"C" | b"POSIX" | b"en_US" | b"en_GB"))
}

pub(crate) fn usual() -> impl Iterator<Item = &'static str> {
    [MEANINGLESS, OF_USER, OF_HOST, OF_HOME].into_iter().flatten().copied()
}

/// A last `*` of the pattern matches any ending.
pub fn matches(pattern: &[u8], name: &[u8]) -> bool {
    match pattern.strip_suffix(b"*") {
        Some(start) => name.starts_with(start),
        None => name == pattern,
    }
}

impl Ignored {
    pub(crate) fn covers(&self, name: &[u8]) -> bool {
        let is_match = |pattern: &str| matches(pattern.as_bytes(), name);
        (usual().any(is_match) || self.more.iter().any(|pattern| is_match(pattern)))
            && !self.except.iter().any(|pattern| is_match(pattern))
    }

    /// In a job whose script does not name it.
    pub(crate) fn weight(&self, name: &[u8]) -> Weight {
        let is_match = |pattern: &str| matches(pattern.as_bytes(), name);
        let is_among = |list: &[&str]| list.iter().copied().any(is_match);
        match name {
            _ if self.except.iter().any(|pattern| is_match(pattern)) => Weight::Key,
            _ if is_among(CIRCUMSTANCES) || is_among(OF_LANGUAGE) => Weight::Circumstance,
            _ if is_among(SETTINGS) => Weight::Key,
            // No known program reads a name with a small letter.
            _ if name.iter().any(u8::is_ascii_lowercase) => Weight::Circumstance,
            _ if name.contains(&b'_') || name.len() >= SHORTEST_BYSTANDER => Weight::Bystander,
            _ => Weight::Key,
        }
    }

    /// The ignored variables that a job's own script names, which stay in its key. A `~` at the start of a word
    /// names `HOME`.
    pub(crate) fn named_in<'t>(&self, text: &'t [u8]) -> Vec<&'t [u8]> {
        // The usual names have no small letter near their start, unlike nearly all of a script's words.
        let may_be_usual = |word: &[u8]| !word[..2].iter().any(u8::is_ascii_lowercase);
        let is_name = |word: &&[u8]| word.len() > 1 && (may_be_usual(word) || !self.more.is_empty());
        let mut names: Vec<&[u8]> = words(text).filter(is_name).collect();
        names.sort_unstable();
        names.dedup();
        names.retain(|name| self.covers(name));
        let is_tilde =
            |three: &[u8]| three[1] == b'~' && b" \t=:".contains(&three[0]) && b"/ \n;".contains(&three[2]);
        names.extend(
            (text.ends_with(b" ~") || text.contains(&b'~') && text.windows(3).any(is_tilde))
                .then_some(b"HOME".as_slice()),
        );
        names
    }
}

pub(crate) fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| !is_in_word(byte)).filter(|word| !word.is_empty())
}

#[inline]
pub(crate) fn is_in_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

/// `MAKEFLAGS` or its like, without the words that say how many jobs run and through which jobserver.
pub(crate) fn without_job_counts(flags: &[u8]) -> Vec<u8> {
    let mut words = flags.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).peekable();
    let mut kept = Vec::new();
    while let Some(word) = words.next() {
        match word {
            b"-j" | b"-J" => {
                words.next_if(|next| next[0].is_ascii_digit() || *next == b"auto");
            }
            [b'-', b'j' | b'J', b'0'..=b'9', ..] | b"-jauto" => {}
            _ if word.starts_with(b"--jobserver-") || word.starts_with(b".FERRY.FLAG=") => {}
            _ => kept.push(word),
        }
    }
    kept.join(&b' ')
}
