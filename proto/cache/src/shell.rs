//! Reading the plain part of the shell's language, to know what a script can have asked of the shell itself.
//!
//! Whatever is not understood makes a script unreadable, and then it is taken to have asked anything.

use bstr::ByteSlice;

use crate::variables::is_in_word;

/// They can run text that is not in sight, or tell of variables and of `PATH` without naming them.
const OPAQUE: &str = ". [[ alias builtin caller case command compgen coproc declare enable eval fc function getopts hash \
                      help let local mapfile read readarray readonly select shopt source time trap type typeset";
const OPENERS: &str = "{ if while until for";
const CLOSERS: &str = "} fi done";
const JOINERS: &str = "! then else elif do";
/// ferry's own scripts keep an exit status in it.
const STATUS: &[u8] = b"ferry_status";
const MOST_DEPTH: usize = 16;

#[derive(Default)]
pub(crate) struct Word {
    /// Without its quotes and expansions. An exit status is `0`.
    pub text: Vec<u8>,
    pub expands: bool,
    pub is_pattern: bool,
}

#[derive(Default)]
pub(crate) struct Command {
    pub assignments: Vec<Word>,
    pub words: Vec<Word>,
    /// The files of its redirections.
    pub files: Vec<Word>,
    /// Whether it is in a pipeline or a substitution.
    pub is_captured: bool,
    /// Whether it is in a group or a loop, whose output may go anywhere.
    pub is_nested: bool,
}

#[derive(Default)]
pub(crate) struct Script {
    pub commands: Vec<Command>,
    /// The variables that it expands.
    pub names: Vec<Vec<u8>>,
}

pub(crate) fn is_among(word: &[u8], list: &str) -> bool {
    list.split_ascii_whitespace().any(|known| known.as_bytes() == word)
}

impl Command {
    pub fn name(&self) -> &[u8] {
        self.words.first().map_or(&[], |word| &word.text)
    }

    fn is_readable(&self) -> bool {
        let keeps_status =
            |word: &Word| !word.text.starts_with(STATUS) || word.text == [STATUS, b"=0"].concat();
        let is_computed = |word: &Word| word.expands || (word.is_pattern && word.text != b"[");
        let Some((name, arguments)) = self.words.split_first() else {
            return self.assignments.iter().all(keeps_status);
        };
        let is_switch =
            |word: &Word| matches!(word.text[..], [b'-' | b'+', b'e' | b'u' | b'x' | b'-'] | [b'0']);
        !is_computed(name)
            && match &name.text[..] {
                b"set" => !arguments.is_empty() && arguments.iter().all(|it| is_switch(it) && !it.expands),
                b"exec" => !arguments.is_empty(),
                b"export" => {
                    let is_named = |it: &Word| it.text.first().is_some_and(|&byte| is_in_word(byte));
                    !arguments.is_empty() && arguments.iter().all(is_named)
                }
                // bash evaluates a subscript in the name that follows these.
                b"printf" | b"test" | b"[" => arguments.iter().all(|it| it.text != b"-v"),
                name => !is_among(name, OPAQUE),
            }
    }
}

impl Script {
    /// That of a shell with these arguments. None unless it is all in one of them, and is understood.
    pub fn of_call(argv: &[Vec<u8>]) -> Option<Self> {
        let [_, flags @ .., text] = argv else { return None };
        let is_plain =
            |flag: &Vec<u8>| matches!(&flag[..], b"-c" | b"-e" | b"-ec" | b"-ce" | b"-u" | b"-eu" | b"-euc");
        if !flags.iter().all(is_plain) || !flags.iter().any(|flag| flag.contains(&b'c')) {
            return None;
        }
        let mut reader = Reader { rest: text, script: Self::default() };
        reader.commands(None, 0)?;
        Some(reader.script).filter(|script| script.commands.iter().all(Command::is_readable))
    }
}

struct Reader<'t> {
    rest: &'t [u8],
    script: Script,
}

impl Reader<'_> {
    fn take(&mut self, start: &str) -> bool {
        self.rest.strip_prefix(start.as_bytes()).map(|rest| self.rest = rest).is_some()
    }

    fn next(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn skip_blanks(&mut self) {
        while self.take(" ") || self.take("\t") || self.take("\\\n") {}
    }

    /// Reads up to `end`, which closes a substitution. `depth` counts the substitutions around.
    fn commands(&mut self, end: Option<u8>, depth: usize) -> Option<()> {
        let mut brackets = 0usize;
        let mut groups = 0usize;
        let mut is_piped = false;
        let mut command = Command::default();
        loop {
            self.skip_blanks();
            let next = self.rest.first().copied();
            let is_end = next == end && (brackets == 0 || end != Some(b')'));
            if is_end || b"\n;&|()".contains(&next?) {
                let is_list = self.take("&&") || self.take("||");
                let operator = if is_list { Some(b';') } else { self.next() };
                let is_empty = command.words.is_empty() && command.assignments.is_empty();
                command.is_captured = is_piped || operator == Some(b'|') || depth > 0;
                command.is_nested = brackets + groups > 0;
                is_piped = operator == Some(b'|') || (is_piped && is_empty);
                if !is_empty || command.is_captured || !command.files.is_empty() {
                    self.script.commands.push(std::mem::take(&mut command));
                }
                match operator {
                    _ if is_end => return Some(()),
                    Some(b'(') if is_empty && !self.rest.starts_with(b"(") => brackets += 1,
                    Some(b')') => brackets = brackets.checked_sub(1)?,
                    Some(b'&' | b'(') => return None,
                    _ => {}
                }
            } else if self.take("#") {
                let length = self.rest.find_byte(b'\n').unwrap_or(self.rest.len());
                self.rest = self.rest.get(length..).filter(|_| depth == 0)?;
            } else if self.take_redirection()? {
                self.skip_blanks();
                command.files.push(self.word(end, depth)?);
            } else {
                let before = self.rest;
                let word = self.word(end, depth)?;
                let written = &before[..before.len() - self.rest.len()];
                let name_length = written.iter().position(|&byte| !is_in_word(byte));
                let is_first = command.words.is_empty();
                if is_first && is_among(written, OPENERS) {
                    groups += 1;
                    command.words.extend((written == b"for").then_some(word));
                } else if is_first && is_among(written, CLOSERS) {
                    groups = groups.checked_sub(1)?;
                } else if is_first && name_length.is_some_and(|length| length > 0 && written[length] == b'=')
                {
                    command.assignments.push(word);
                } else if command.name() == b"for" && command.words.len() == 2 && written != b"in" {
                    return None;
                } else if !(is_first && is_among(written, JOINERS)) {
                    command.words.push(word);
                }
            }
        }
    }

    /// None for a here-document.
    fn take_redirection(&mut self) -> Option<bool> {
        let [b'<' | b'>', ..] =
            self.rest.strip_prefix(b"1").or(self.rest.strip_prefix(b"2")).unwrap_or(self.rest)
        else {
            return Some(false);
        };
        let _ = self.take("1") || self.take("2");
        (!self.take("<<")).then(|| [">>", ">&", ">", "<"].into_iter().any(|operator| self.take(operator)))
    }

    fn word(&mut self, end: Option<u8>, depth: usize) -> Option<Word> {
        let mut word = Word::default();
        let length = self.rest.len();
        let mut is_quoted = false;
        while let Some(&byte) = self.rest.first() {
            if !is_quoted && (b" \t\n;&|()<>".contains(&byte) || Some(byte) == end) {
                break;
            }
            self.next();
            match byte {
                b'"' => is_quoted = !is_quoted,
                b'\'' if !is_quoted => {
                    let (text, rest) = self.rest.split_once_str("'")?;
                    word.text.extend_from_slice(text);
                    self.rest = rest;
                }
                b'\\' => match self.next()? {
                    b'\n' => {}
                    next if is_quoted && !b"$`\"\\".contains(&next) => word.text.extend([byte, next]),
                    next => word.text.push(next),
                },
                b'`' => {
                    // Between backquotes these escapes are undone before the rest is read.
                    let (inner, _) = self.rest.split_once_str("`").filter(|_| end != Some(b'`'))?;
                    let is_escaped = ["\\\\", "\\$", "\\\""].iter().any(|escape| inner.contains_str(escape));
                    let left = self.rest.len() - inner.len() - 1;
                    self.substitution(b'`', depth, &mut word)
                        .filter(|()| !is_escaped && self.rest.len() == left)?;
                }
                b'$' => self.expansion(depth, &mut word)?,
                b'~' if !is_quoted && matches!(word.text.last(), None | Some(b'=' | b':')) => return None,
                _ => {
                    word.is_pattern |= !is_quoted && b"*?[{".contains(&byte);
                    word.text.push(byte);
                }
            }
        }
        (!is_quoted && self.rest.len() < length).then_some(word)
    }

    fn substitution(&mut self, end: u8, depth: usize, word: &mut Word) -> Option<()> {
        word.expands = true;
        (depth < MOST_DEPTH && !self.rest.starts_with(b"(")).then(|| self.commands(Some(end), depth + 1))?
    }

    /// What follows a `$`.
    fn expansion(&mut self, depth: usize, word: &mut Word) -> Option<()> {
        if self.take("(") {
            return self.substitution(b')', depth, word);
        }
        let is_braced = self.take("{");
        let length = self.rest.iter().position(|&byte| !is_in_word(byte)).unwrap_or(self.rest.len());
        let name = self.rest.split_off(..length.max(1))?;
        // The name goes on in the next line.
        if self
            .rest
            .strip_prefix(b"\\\n")
            .is_some_and(|rest| rest.first().is_some_and(|&it| is_in_word(it) || it == b'\\'))
        {
            return None;
        }
        // Only `set -- $?` can give the script an argument.
        if name == b"?" || name == b"1" || name == STATUS {
            word.text.push(b'0');
        } else if name[0].is_ascii_alphabetic() {
            word.expands = true;
            self.script.names.push(name.to_vec());
        } else {
            return None;
        }
        (!is_braced || self.take("}")).then_some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(text: &str) -> Option<String> {
        let script = Script::of_call(&["sh", "-c", text].map(Vec::from))?;
        let name = |it: &Command| format!("{}{}", if it.is_captured { "|" } else { "" }, it.name().as_bstr());
        Some(script.commands.iter().map(name).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn each_command_is_found_under_any_quotes() {
        assert_eq!(names(r#"x="a b" p'w'"d" 2>&1; if a; then b; fi"#).unwrap(), "pwd a b");
        assert_eq!(names("d=`echo a.o | sed 's|\\.o$||'`;\\\ncc $d && mv a b").unwrap(), "|echo |sed  cc mv");
        assert_eq!(names(r#"(exec 'a') || { set -- $?; exit $1; }"#).unwrap(), "exec set exit");
        assert_eq!(names(r#"{ a; } | b "$(c)""#).unwrap(), "a | |c |b");
    }

    #[test]
    fn what_could_hide_a_command_is_unreadable() {
        for text in [
            "e\\val a",
            "x=\"a b\" $c",
            "p?d",
            ". a",
            "a &",
            "cat <<E",
            "f() { a; }",
            "echo ${a#b}",
            "echo ~",
            "set",
            "set -- pwd; $1",
            "exec >a",
            "echo $((1))",
            "echo 'a",
            "echo $(a",
            "a )",
            "cat <(a)",
            "export",
            "echo $_",
            "echo $CI_\\\nJOB",
        ] {
            assert_eq!(names(text), None, "{text}");
        }
    }
}
