//! `config.toml`, as the long options that its keys stand for.

use std::path::PathBuf;

use clap::{Arg, Command};
use ferry_build::cause;
use toml::de::{DeTable, DeValue};

use super::entry::{Entry, names, settable};
use super::{refusal, values};

/// These take their whole list as one value, which replaces any other.
const WHOLE_LISTS: [&str; 2] = ["workers", "reapi-platform"];

pub struct Config {
    pub path: PathBuf,
    pub text: String,
}

impl Config {
    /// `$XDG_CONFIG_HOME/ferry/config.toml`, if there is one.
    pub fn of_user() -> Result<Option<Self>, String> {
        let set = |name: &str| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let Some(dir) = set("XDG_CONFIG_HOME").or_else(|| Some(set("HOME")?.join(".config"))) else {
            return Ok(None);
        };
        let path = dir.join("ferry/config.toml");
        match std::fs::read(&path).map(String::from_utf8) {
            Ok(Ok(text)) => Ok(Some(Self { path, text })),
            Ok(Err(_)) => Err(format!("{} is not UTF-8; save it in that encoding", path.display())),
            Err(_) if !path.exists() => Ok(None),
            Err(error) => Err(format!("cannot read {}: {}", path.display(), cause(&error))),
        }
    }

    pub(super) fn entries(&self, command: &Command) -> Result<Vec<Entry>, String> {
        let table = DeTable::parse(&self.text).map_err(|error| {
            let line = self.line_at(error.span().map_or(0, |span| span.start));
            let cause = error.message().trim().replace('\n', "; ");
            format!("{line}: {cause}; each line is TOML, as in workers = \"one,two\"")
        })?;
        let mut entries = Vec::new();
        for (key, value) in table.get_ref() {
            let line = self.line_at(key.span().start);
            let key = key.get_ref();
            if value.get_ref().is_table() {
                return Err(format!("{line}: the file has no sections; remove [{}]", key.escape_debug()));
            }
            let name = key.replace('_', "-");
            let Some(option) = settable(command).find(|option| option.get_long() == Some(&name)) else {
                let way_out = match refusal::nearest(&name, names(command)) {
                    Some(meant) => format!("did you mean `{meant}`?"),
                    None => format!("the keys are the long options of {} --help", command.get_name()),
                };
                return Err(format!("{line}: unknown key `{}`; {way_out}", key.escape_debug()));
            };
            let place = format!("{line}: `{key}`");
            let mut texts =
                texts(option, value.get_ref()).map_err(|wanted| format!("{place} takes {wanted}"))?;
            if WHOLE_LISTS.contains(&&*name) && !texts.is_empty() {
                texts = vec![texts.join(",")];
            }
            entries.extend(texts.iter().map(|text| Entry::new(&name, text, place.clone())));
        }
        Ok(entries)
    }

    fn line_at(&self, offset: usize) -> String {
        let line = 1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        format!("{}:{line}", self.path.display())
    }
}

/// The value's items, or what it should have been.
fn texts(option: &Arg, value: &DeValue<'_>) -> Result<Vec<String>, &'static str> {
    let is_whole_list = option.get_long().is_some_and(|name| WHOLE_LISTS.contains(&name));
    let is_list = is_whole_list || option.get_value_delimiter().is_some();
    let wanted = match (is_list, values::is_switch(option)) {
        (true, _) => "a string or a list of strings",
        (_, true) => "true or false",
        _ => "one string or whole number",
    };
    match value {
        DeValue::String(text) => Ok(vec![text.to_string()]),
        DeValue::Integer(number) if !is_list => Ok(vec![number.to_string()]),
        DeValue::Boolean(on) if values::is_switch(option) => Ok(vec![on.to_string()]),
        DeValue::Array(items) if is_list => {
            items.iter().map(|item| item.get_ref().as_str().map(str::to_owned).ok_or(wanted)).collect()
        }
        _ => Err(wanted),
    }
}
