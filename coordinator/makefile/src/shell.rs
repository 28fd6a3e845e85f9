//! Descriptions of shells.

use crate::text::{Show, find, split_path};
use crate::{number, split_arguments};

/// The shell that runs commands, as `.SHELL` describes it. A field that was not given is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Shell {
    pub name: Vec<u8>,
    pub path: Vec<u8>,
    pub has_error_control: bool,
    pub check: Vec<u8>,
    pub ignore: Vec<u8>,
    pub error_out: Vec<u8>,
    pub echo: Vec<u8>,
    pub quiet: Vec<u8>,
    pub filter: Vec<u8>,
    pub error_flag: Vec<u8>,
    pub echo_flag: Vec<u8>,
    pub newline: Vec<u8>,
    pub comment: Vec<u8>,
}

impl Shell {
    /// The shell at a path, taken for a Bourne shell unless it is named as a C shell.
    pub(crate) fn at_path(path: &[u8]) -> Shell {
        let name = split_path(path).1;
        let newline: &[u8] = if name.ends_with(b"csh") { b"'\\\n'" } else { b"'\n'" };
        Shell { name: name.to_vec(), path: path.to_vec(), newline: newline.to_vec(), ..Shell::default() }
    }

    /// Reads the `field=value` words of a `.SHELL` line.
    pub(crate) fn describe(line: &[u8]) -> Result<Shell, String> {
        let mut shell = Shell::default();
        for word in &split_arguments(line).ok_or("a quote is open")? {
            let (field, value) =
                find(word, b'=').map_or((&b""[..], &b""[..]), |at| (&word[..at], &word[at + 1..]));
            let target = match field {
                b"name" => &mut shell.name,
                b"path" => &mut shell.path,
                b"check" => &mut shell.check,
                b"ignore" => &mut shell.ignore,
                b"errout" => &mut shell.error_out,
                b"echo" => &mut shell.echo,
                b"quiet" => &mut shell.quiet,
                b"filter" => &mut shell.filter,
                b"errFlag" => &mut shell.error_flag,
                b"echoFlag" => &mut shell.echo_flag,
                b"newline" => &mut shell.newline,
                b"comment" => &mut shell.comment,
                b"hasErrCtl" => {
                    shell.has_error_control = number::boolean(value, false);
                    continue;
                }
                _ => return Err(format!("`{}` is not one of its fields", Show(word))),
            };
            *target = value.to_vec();
        }
        if shell.path.is_empty() {
            return match &shell.name[..] {
                b"sh" | b"ksh" | b"csh" => Ok(Shell::at_path(&[b"/bin/", &shell.name[..]].concat())),
                b"" => Err("it has neither a name nor a path".into()),
                other => Err(format!("no shell is known by the name `{}`", Show(other))),
            };
        }
        let defaults = Shell::at_path(&shell.path);
        if shell.name.is_empty() {
            shell.name = defaults.name;
        }
        if shell.newline.is_empty() {
            shell.newline = defaults.newline;
        }
        Ok(shell)
    }
}
