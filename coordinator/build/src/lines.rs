//! Command lines, and the Bourne shell text that runs several of them as one process.

use bstr::ByteSlice;
use ferry_makefile::Span;

/// An expanded command, without its `@`, `-` and `+`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Line {
    pub text: Vec<u8>,
    pub at: Span,
    pub silent: bool,
    pub ignores_failure: bool,
    /// It runs under `-n` too.
    pub always: bool,
}

impl Line {
    pub fn new(mut text: Vec<u8>, at: Span) -> Line {
        let length =
            text.iter().take_while(|byte| b"@-+".contains(byte) || byte.is_ascii_whitespace()).count();
        let has = |prefix| text[..length].contains(&prefix);
        let flags =
            Line { at, silent: has(b'@'), ignores_failure: has(b'-'), always: has(b'+'), text: Vec::new() };
        text.drain(..length);
        Line { text, ..flags }
    }

    /// The words of a command that needs no shell. With `prefer_builtins`, commands that exist both in
    /// the shell and as programs are left to the shell.
    pub fn plain_words(&self, prefer_builtins: bool) -> Option<Vec<Vec<u8>>> {
        const SPECIAL: &[u8] = b"!\"#$&'()*:;<=>?[\\]^`{|}~\n";
        const ONLY_BUILT_IN: &str = ". alias bg break case cd command continue do done elif else esac eval exec exit \
            export fc fg fi for function getopts hash if jobs let local read readonly return select set shift source \
            then time times trap type typeset ulimit umask unalias unset until wait while";
        const ALSO_BUILT_IN: &str = "echo false kill printf pwd test true";
        if self.text.find_byteset(SPECIAL).is_some() {
            return None;
        }
        let words = self.text.split(|byte| b" \t".contains(byte)).filter(|word| !word.is_empty());
        let words: Vec<_> = words.map(<[u8]>::to_vec).collect();
        let program = words.first()?;
        let among = |list: &str| list.split(' ').any(|name| name.as_bytes() == program);
        (!(among(ONLY_BUILT_IN) || prefer_builtins && among(ALSO_BUILT_IN))).then_some(words)
    }

    /// Whether a shell that has run this line might run the next one differently from a new shell.
    pub fn may_change_its_shell(&self) -> bool {
        const BUILT_IN: &str = "alias cd declare eval exec exit export for getopts hash let local popd pushd read \
            readonly return set shift shopt source trap typeset ulimit umask unset";
        let is_stateful = |word: &[u8]| {
            let name = word.iter().take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_').count();
            word == b"." || (name > 0 && word[name..].starts_with(b"="))
        };
        BUILT_IN.split(' ').any(|word| self.has_word(word.as_bytes()))
            || self.text.split(|byte| b" \t\n;&|({".contains(byte)).any(is_stateful)
            || ["$", "()", "& ", "&)"].iter().any(|sign| self.text.replace("&&", "").contains_str(sign))
            || self.text.trim_ascii_end().ends_with(b"&")
    }

    fn has_word(&self, wanted: &[u8]) -> bool {
        self.text.split(|byte| !byte.is_ascii_alphanumeric() && *byte != b'_').any(|word| word == wanted)
    }
}

/// Appends `word` so that a Bourne shell reads it as it is.
pub(crate) fn quote(word: &[u8], script: &mut Vec<u8>) {
    script.push(b'\'');
    script.extend(word.replace("'", r"'\''"));
    script.push(b'\'');
}

fn echo(line: &Line, script: &mut Vec<u8>) {
    if !line.silent {
        script.extend_from_slice(br"printf '%s\n' ");
        quote(&line.text, script);
        script.push(b'\n');
    }
}

/// What stands between `***` and `Error code`.
pub(crate) fn label(target: &[u8], is_parallel: bool) -> Vec<u8> {
    if is_parallel { [b"[", target, b"] "].concat() } else { Vec::new() }
}

/// Ends a command with a notice of its failure.
fn notice_failure(label: &[u8], script: &mut Vec<u8>) {
    script.extend_from_slice(br" || printf '*** %sError code %s (ignored)\n' ");
    quote(label, script);
    script.extend_from_slice(b" $?");
}

/// All the lines for one shell, which stops at the first that fails unless that one has a `-`.
pub(crate) fn for_one_shell(lines: &[Line], label: &[u8]) -> Vec<u8> {
    let mut script = Vec::new();
    for (position, line) in lines.iter().enumerate() {
        echo(line, &mut script);
        let is_last = position + 1 == lines.len();
        // The empty line keeps a final backslash from swallowing the bracket.
        let mut enclose =
            |open: &[u8], close: &[u8]| script.extend([open, &line.text, b"\n\n", close].concat());
        if line.text.starts_with(b"#") {
            enclose(b"{ :\n", b"} || :");
        } else if line.ignores_failure {
            // A line that may end its shell gets one of its own.
            match [&b"exit"[..], b"exec", b"set"].iter().any(|word| line.has_word(word)) {
                true => enclose(b"( ", b")"),
                false => enclose(b"{ ", b"}"),
            }
            if is_last { notice_failure(label, &mut script) } else { script.extend_from_slice(b" || :") }
        } else if is_last {
            // Bare, the shell can become the command instead of waiting for it.
            script.extend_from_slice(&line.text);
            break;
        } else if line.has_word(b"set") {
            // To the left of `||`, `set -e` would do nothing. It holds for this line, as in a serial make.
            enclose(b"{ ", b"}\nferry_status=$?; set +e; [ $ferry_status = 0 ] || exit $ferry_status");
        } else {
            enclose(b"{ ", b"} || exit $?");
        }
        script.push(b'\n');
    }
    script
}

/// A script that starts `command_for` each line in turn, as a make does that gives each its own shell.
pub(crate) fn for_separate_shells(
    lines: &[Line],
    label: &[u8],
    notices_to_stderr: bool,
    command_for: impl Fn(&Line) -> Vec<Vec<u8>>,
) -> Vec<u8> {
    let mut script = Vec::new();
    for line in lines {
        echo(line, &mut script);
        for word in command_for(line) {
            quote(&word, &mut script);
            script.push(b' ');
        }
        if line.ignores_failure {
            notice_failure(label, &mut script);
            script.extend_from_slice(if notices_to_stderr { b" >&2\n" } else { b"\n" });
        } else {
            script.extend_from_slice(b"|| exit $?\n");
        }
    }
    script
}

/// A name must not start a line of its own, nor speak to the terminal.
pub(crate) fn escape_controls(line: &str) -> String {
    line.chars().map(|it| if it.is_control() { it.escape_debug().to_string() } else { it.into() }).collect()
}
