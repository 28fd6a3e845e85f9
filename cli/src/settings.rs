//! ferry's long options. Each is also a `FERRY_*` variable and a key of `config.toml`, in that order of
//! precedence. Make's own short flags are parsed elsewhere.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::builder::BoolishValueParser;
use clap::error::ErrorKind;
use clap::{Arg, ArgAction, CommandFactory, Parser, ValueEnum};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Remote {
    /// Use local cores too, and fall back to them
    Auto,
    /// Send away every job that can travel, and fail if no worker takes it
    Require,
    /// Use no workers
    Never,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Dialect {
    Bsd,
    Posix,
    Mach,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum GraphFormat {
    Dot,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Progress {
    /// On a terminal, with workers or a cache, and without -s
    Auto,
    Never,
}

/// Makes an option a switch, which a variable or a key can also turn off: `--audit=false`.
fn as_switch(arg: Arg) -> Arg {
    if !matches!(arg.get_action(), ArgAction::SetTrue) {
        return arg;
    }
    let arg = arg.action(ArgAction::Set).num_args(0..=1).require_equals(true).value_name("BOOL");
    let arg =
        arg.default_value("false").default_missing_value("true").value_parser(BoolishValueParser::new());
    arg.hide_default_value(true).hide_possible_values(true)
}

#[derive(Clone, Debug, Default, Parser)]
#[command(name = "ferry", no_binary_name = true, args_override_self = true)]
#[command(disable_help_flag = true, override_usage = "ferry [OPTIONS] [NAME=value]... [TARGET]...")]
#[command(mut_args = as_switch)]
pub struct Settings {
    /// Workers, comma-separated: host[:port], ssh://host, reapi://host:port/instance or embedded:N
    #[arg(long, value_name = "LIST")]
    pub workers: Option<String>,
    /// When jobs go to workers [default: auto]
    #[arg(long, value_name = "WHEN")]
    pub remote: Option<Remote>,
    /// How many jobs run on this machine [default: the cores with workers, else -j]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub local_jobs: Option<u32>,
    /// This side's identity, as `ferryctl init` writes it
    #[arg(long, value_name = "DIR")]
    pub tls: Option<PathBuf>,
    /// One more tree that workers may read
    #[arg(long, value_name = "DIR", value_delimiter = ':')]
    pub share: Vec<PathBuf>,
    /// A file or tree that workers may never read
    #[arg(long, value_name = "PATH", value_delimiter = ':')]
    pub private: Vec<PathBuf>,
    /// A variable that is left out of remote jobs; a script that names it runs here
    #[arg(long, value_name = "NAME", value_delimiter = ':')]
    pub private_env: Vec<String>,
    /// The command that reaches ssh:// workers, with any options [default: ssh]
    #[arg(long, value_name = "COMMAND")]
    pub ssh: Option<String>,
    /// Headers for reapi:// servers, one `name: value` to a line
    #[arg(long, value_name = "FILE")]
    pub reapi_headers: Option<PathBuf>,
    /// For reapis:// servers: ca.crt to trust, and tls.crt with tls.key to show
    #[arg(long, value_name = "DIR")]
    pub reapi_tls: Option<PathBuf>,
    /// The platform properties of a farm's actions, comma-separated: name=value
    #[arg(long, value_name = "LIST")]
    pub reapi_platform: Option<String>,
    /// How many jobs each farm is given at one time [default: 32]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=4096))]
    pub reapi_slots: Option<u32>,
    /// Write nothing to a reapi:// cache
    #[arg(long)]
    pub reapi_read_only: bool,
    /// Keep the results of jobs here, and replay those whose inputs are unchanged
    #[arg(long, value_name = "DIR|URL")]
    pub cache: Option<PathBuf>,
    /// The most that the cache may hold, as in 500M or 20G [default: 5G]
    #[arg(long, value_name = "SIZE", value_parser = crate::size::parse)]
    pub cache_size: Option<u64>,
    /// Run the cache's hits again, and name each job whose result differs
    #[arg(long)]
    pub cache_verify: bool,
    /// One more variable that the cache takes to mean nothing; a last * matches any ending
    #[arg(long, value_name = "NAME", value_delimiter = ':')]
    pub cache_ignore_env: Vec<String>,
    /// A variable that the cache must not ignore
    #[arg(long, value_name = "NAME", value_delimiter = ':')]
    pub cache_keep_env: Vec<String>,
    /// Name the dependencies that the makefiles lack
    #[arg(long)]
    pub audit: bool,
    /// Give the serial build's result under -j, even where dependencies are missing
    #[arg(long)]
    pub repair: bool,
    /// Say why each target is made, and why the cache missed
    #[arg(long)]
    pub explain: bool,
    /// Write a Perfetto trace of the build, or a page if the name ends in .html
    #[arg(long, value_name = "FILE")]
    pub timeline: Option<PathBuf>,
    /// When a live line shows how far the build is [default: auto]
    #[arg(long, value_name = "WHEN")]
    pub progress: Option<Progress>,
    /// Print the graph of the targets instead of making them [default: dot]
    #[arg(long, value_name = "FORMAT", num_args = 0..=1, require_equals = true, default_missing_value = "dot")]
    pub graph: Option<GraphFormat>,
    /// Write the compiler runs that were seen, for clangd
    #[arg(long, value_name = "FILE")]
    pub compile_commands: Option<PathBuf>,
    /// Write one line of JSON for each finished job
    #[arg(long, value_name = "FILE")]
    pub report: Option<PathBuf>,
    /// The language of the makefiles, and the meaning of the short flags [default: bsd]
    #[arg(long, value_name = "NAME")]
    pub dialect: Option<Dialect>,
    /// Whether `--workers` stood on the command line, which implies `-j auto`.
    #[arg(skip)]
    pub workers_on_command_line: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Settings {
    /// Whether the long option `name`, given without its dashes, is followed by a value.
    pub fn takes_value(name: &str) -> bool {
        Self::command()
            .get_arguments()
            .any(|arg| arg.get_long() == Some(name) && !arg.is_require_equals_set())
    }

    /// The long options' part of `--help`.
    pub fn help() -> String {
        Self::command().help_template("{options}").render_help().to_string().replace("[=<BOOL>]", "         ")
    }

    /// Combines the long options of the command line with the environment and the configuration file.
    pub fn resolve(command_line: &[OsString]) -> Result<Self, Error> {
        let variables: Vec<_> =
            std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"FERRY_")).collect();
        let config = read_config()?;
        if command_line.is_empty() && variables.is_empty() && config.is_none() {
            return Ok(Self::default());
        }
        let given = parse(command_line, "")?;
        let names: Vec<String> =
            Self::command().get_arguments().filter_map(|arg| arg.get_long().map(str::to_owned)).collect();
        let mut words = match config {
            Some((path, text)) => config_words(&path, &text, &names)?,
            None => Vec::new(),
        };
        for name in &names {
            let variable = variable_of(name);
            if let Some((_, value)) =
                variables.iter().find(|(key, value)| *key == *variable && !value.is_empty())
            {
                let word = option(name, value);
                parse(std::slice::from_ref(&word), &format!("in {variable}: "))?;
                words.push(word);
            }
        }
        words.extend_from_slice(command_line);
        let mut settings = parse(&words, "")?;
        settings.workers_on_command_line = given.workers.is_some();
        settings.anchor_paths();
        Ok(settings)
    }

    /// The variables through which sub-makes inherit these settings.
    pub fn inherited(&self) -> Vec<(OsString, OsString)> {
        let list = |items: Vec<&std::ffi::OsStr>| (!items.is_empty()).then(|| items.join(":".as_ref()));
        let switch = |name, on: bool| {
            (name, (on || std::env::var_os(variable_of(name)).is_some()).then(|| on.to_string().into()))
        };
        let values = [
            ("cache", self.cache.clone().map(OsString::from)),
            ("cache-size", self.cache_size.map(|bytes| bytes.to_string().into())),
            switch("cache-verify", self.cache_verify),
            ("cache-ignore-env", list(self.cache_ignore_env.iter().map(AsRef::as_ref).collect())),
            ("cache-keep-env", list(self.cache_keep_env.iter().map(AsRef::as_ref).collect())),
            switch("audit", self.audit),
            switch("repair", self.repair),
            switch("explain", self.explain),
            ("timeline", self.timeline.clone().map(OsString::from)),
            ("progress", self.progress.and_then(spelling)),
            ("compile-commands", self.compile_commands.clone().map(OsString::from)),
            ("workers", self.workers.clone().map(OsString::from)),
            ("remote", self.remote.and_then(spelling)),
            ("local-jobs", self.local_jobs.map(|count| count.to_string().into())),
            ("tls", self.tls.clone().map(OsString::from)),
            ("share", list(self.share.iter().map(AsRef::as_ref).collect())),
            ("private", list(self.private.iter().map(AsRef::as_ref).collect())),
            ("private-env", list(self.private_env.iter().map(AsRef::as_ref).collect())),
            ("reapi-headers", self.reapi_headers.clone().map(OsString::from)),
            ("reapi-tls", self.reapi_tls.clone().map(OsString::from)),
            ("reapi-platform", self.reapi_platform.clone().map(OsString::from)),
            ("reapi-slots", self.reapi_slots.map(|count| count.to_string().into())),
            switch("reapi-read-only", self.reapi_read_only),
            ("ssh", self.ssh.clone().map(OsString::from)),
            ("report", self.report.clone().map(OsString::from)),
            ("dialect", self.dialect.and_then(spelling)),
        ];
        values.into_iter().filter_map(|(name, value)| Some((variable_of(name).into(), value?))).collect()
    }

    /// Relative names mean the directory where ferry started, whatever `-C` and sub-makes do later.
    fn anchor_paths(&mut self) {
        let single = [
            &mut self.tls,
            &mut self.report,
            &mut self.reapi_headers,
            &mut self.reapi_tls,
            &mut self.timeline,
            &mut self.compile_commands,
        ];
        let cache = self.cache.as_mut().filter(|cache| !cache.to_string_lossy().contains("://"));
        for path in single.into_iter().flatten().chain(cache).chain(&mut self.share).chain(&mut self.private)
        {
            if let Ok(absolute) = std::path::absolute(&path) {
                *path = absolute;
            }
        }
        for list in [&mut self.share, &mut self.private] {
            list.sort();
            list.dedup();
        }
    }
}

fn spelling(value: impl ValueEnum) -> Option<OsString> {
    Some(value.to_possible_value()?.get_name().into())
}

fn variable_of(name: &str) -> String {
    format!("FERRY_{}", name.to_uppercase().replace('-', "_"))
}

fn option(name: &str, value: impl AsRef<std::ffi::OsStr>) -> OsString {
    let mut word = OsString::from(format!("--{name}="));
    word.push(value);
    word
}

fn parse(words: &[OsString], place: &str) -> Result<Settings, Error> {
    Settings::try_parse_from(words).map_err(|error| {
        let text = error.to_string();
        let lines = text.trim_start_matches("error: ").lines().map(str::trim).filter(|line| !line.is_empty());
        let cause: Vec<_> =
            lines.take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more")).collect();
        let way_out = if error.kind() == ErrorKind::UnknownArgument { "; see ferry --help" } else { "" };
        Error(format!("{place}{}{way_out}", cause.join("; ")))
    })
}

/// `$XDG_CONFIG_HOME/ferry`.
fn config_dir() -> Option<PathBuf> {
    let set = |name: &str| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    Some(set("XDG_CONFIG_HOME").or_else(|| Some(set("HOME")?.join(".config")))?.join("ferry"))
}

fn read_config() -> Result<Option<(PathBuf, String)>, Error> {
    let Some(path) = config_dir().map(|dir| dir.join("config.toml")) else { return Ok(None) };
    match std::fs::read_to_string(&path) {
        Ok(text) => Ok(Some((path, text))),
        Err(_) if !path.exists() => Ok(None),
        Err(error) => Err(Error(format!("cannot read {}: {error}; it must be UTF-8 text", path.display()))),
    }
}

/// The configuration file, as the long options that it stands for.
fn config_words(path: &std::path::Path, text: &str, names: &[String]) -> Result<Vec<OsString>, Error> {
    let place = format!("in {}: ", path.display());
    let table: toml::Table = text.parse().map_err(|error| Error(format!("{place}{error}")))?;
    let mut words = Vec::new();
    for (key, value) in &table {
        let name = key.replace('_', "-");
        if !names.contains(&name) {
            let nearest = names.iter().min_by_key(|known| strsim::levenshtein(known, &name));
            let hint = nearest.map(|known| format!("; did you mean `{known}`?")).unwrap_or_default();
            return Err(Error(format!("{place}unknown key `{key}`{hint}")));
        }
        let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        let texts = items.iter().map(|item| match item {
            toml::Value::String(text) => Ok(text.clone()),
            toml::Value::Integer(number) => Ok(number.to_string()),
            toml::Value::Boolean(on) => Ok(on.to_string()),
            _ => Err(Error(format!(
                "{place}`{key}` takes a string, a number, true, false or a list of strings"
            ))),
        });
        let texts = texts.collect::<Result<Vec<_>, _>>()?;
        if !texts.is_empty() {
            words.push(option(
                &name,
                texts.join(if matches!(&*name, "workers" | "reapi-platform") { "," } else { ":" }),
            ));
        }
    }
    parse(&words, &place)?;
    Ok(words)
}
