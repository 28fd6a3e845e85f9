//! `--compile-commands`: the compiler runs among the programs that jobs started, as the database of clangd.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use ferry_exec::Program;
use serde_json::{Value, json};

const DRIVERS: [&str; 9] = ["cc", "c++", "c89", "c99", "gcc", "g++", "clang", "clang++", "nvcc"];
const LAUNCHERS: [&str; 4] = ["ccache", "distcc", "icecc", "sccache"];
const SOURCES: [&str; 12] = ["c", "C", "cc", "cp", "cpp", "cxx", "c++", "cu", "m", "mm", "s", "S"];
/// Options whose value is the next word.
const VALUED: [&str; 10] = ["-o", "-x", "-I", "-D", "-MF", "-MT", "-MQ", "-include", "-imacros", "-isystem"];
/// With one of these, the driver compiles nothing; or this is the compiler proper, which the driver has started.
const NO_COMPILE: [&str; 6] = ["-E", "-M", "-MM", "-###", "-cc1", "-cc1as"];

/// By source, and then by output.
#[derive(Default)]
pub struct CompileCommands(BTreeMap<(PathBuf, String), Value>);

/// The name without a directory, a target triple or a version.
fn plain_name(word: &str) -> &str {
    let is_version = |part: &&str| part.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
    word.rsplit('/').next().unwrap_or_default().rsplit('-').find(|part| !is_version(part)).unwrap_or_default()
}

/// Whether these arguments could make an entry.
pub fn is_compiler(argv: &[Vec<u8>]) -> bool {
    let mut names = argv.iter().map(|word| plain_name(str::from_utf8(word).unwrap_or_default()));
    names.find(|name| !LAUNCHERS.contains(name)).is_some_and(|name| DRIVERS.contains(&name))
}

fn key(entry: &Value) -> Option<(PathBuf, String)> {
    let source = Path::new(entry["directory"].as_str()?).join(entry["file"].as_str()?);
    Some((source, entry["output"].as_str().unwrap_or_default().to_owned()))
}

impl CompileCommands {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, program: &Program) {
        let words = program.arguments.iter().map(|word| word.to_string_lossy().into_owned());
        let words: Vec<String> = words.skip_while(|word| LAUNCHERS.contains(&plain_name(word))).collect();
        let is_driver = words.first().is_some_and(|word| DRIVERS.contains(&plain_name(word)));
        if !is_driver || words.iter().any(|word| NO_COMPILE.contains(&word.as_str())) {
            return;
        }
        let is_source = |pair: &&[String]| {
            let suffix = pair[1].rsplit_once('.').map(|(_, suffix)| suffix);
            !pair[1].starts_with('-')
                && !VALUED.contains(&pair[0].as_str())
                && suffix.is_some_and(|it| SOURCES.contains(&it))
        };
        let sources: Vec<&String> = words.windows(2).filter(is_source).map(|pair| &pair[1]).collect();
        let output = words.windows(2).rfind(|pair| pair[0] == "-o").map(|pair| &pair[1]);
        for source in &sources {
            let arguments: Vec<&String> =
                words.iter().filter(|word| word == source || !sources.contains(word)).collect();
            let mut entry = json!({ "directory": program.directory.to_string_lossy(), "file": source, "arguments": arguments });
            if let Some(output) = &output {
                entry["output"] = json!(output);
            }
            // What a launcher or a wrapper passes on is less like the makefile's command than what it was given.
            if let Some(key) = key(&entry) {
                self.0.entry(key).or_insert(entry);
            }
        }
    }

    /// The file keeps its entries for what was not compiled this time, as long as their sources exist.
    pub fn write(mut self, file: &Path) -> io::Result<()> {
        // Reading a pipe or a terminal, as `/dev/stdout` is, would wait for ever.
        let earlier = file.is_file().then(|| std::fs::read(file).ok()).flatten().unwrap_or_default();
        let earlier: Vec<Value> = serde_json::from_slice(&earlier).unwrap_or_default();
        for (key, entry) in earlier.into_iter().filter_map(|entry| Some((key(&entry)?, entry))) {
            self.0.entry(key).or_insert(entry);
        }
        let entries: Vec<&Value> =
            self.0.iter().filter(|((source, _), _)| source.exists()).map(|(_, entry)| entry).collect();
        let text = format!("{:#}\n", json!(entries));
        let file = file.canonicalize().unwrap_or_else(|_| file.to_owned());
        if file.exists() && !file.is_file() {
            return std::fs::write(file, text);
        }
        let mut draft = tempfile::Builder::new();
        let mut draft = draft
            .permissions(PermissionsExt::from_mode(0o666))
            .tempfile_in(file.parent().unwrap_or(&file))?;
        draft.write_all(text.as_bytes())?;
        Ok(draft.persist(&file).map(drop)?)
    }
}
