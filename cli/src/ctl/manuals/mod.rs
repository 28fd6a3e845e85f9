//! `ferryctl manuals`: man pages and shell completions, made from the programs' own option tables.

mod make;

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Command, CommandFactory};
use clap_complete::Shell;

use super::outcome::Outcome;

#[derive(Args)]
pub struct Manuals {
    /// A data directory, such as ~/.local/share or /usr/local/share
    dir: PathBuf,
}

const SHELLS: [Shell; 3] = [Shell::Bash, Shell::Zsh, Shell::Fish];

impl Manuals {
    pub fn run(self, ferryctl: Command, out: &mut dyn Write) -> Outcome {
        let mut files = vec![(page_path("ferry"), make::page()?)];
        files.extend(
            SHELLS.map(|shell| (completion_path(shell, "ferry"), make::completion(shell).into_bytes())),
        );
        for program in [
            ferryctl,
            #[cfg(target_os = "linux")]
            crate::worker::Arguments::command(),
        ] {
            describe(program, &mut files)?;
        }
        for (name, bytes) in files {
            let path = self.dir.join(name);
            fs::create_dir_all(path.parent().unwrap_or(&self.dir))
                .and_then(|()| fs::write(&path, bytes))
                .map_err(|error| {
                    format!("cannot write {}: {}", path.display(), ferry_build::cause(&error))
                })?;
            writeln!(out, "{}", path.display())?;
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// Adds a program's completions, its page, and a page for each of its commands.
fn describe(program: Command, files: &mut Vec<(String, Vec<u8>)>) -> std::io::Result<()> {
    let mut program = program.disable_help_subcommand(true);
    let name = program.get_name().to_owned();
    for shell in SHELLS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut program, &name, &mut script);
        files.push((completion_path(shell, &name), script));
    }
    for command in program.get_subcommands().chain([&program]) {
        let mut page = Vec::new();
        make::man(command.clone()).render(&mut page)?;
        files.push((page_path(command.get_display_name().unwrap_or(&name)), page));
    }
    Ok(())
}

fn page_path(name: &str) -> String {
    format!("man/man1/{name}.1")
}

fn completion_path(shell: Shell, program: &str) -> String {
    match shell {
        Shell::Zsh => format!("zsh/site-functions/_{program}"),
        Shell::Fish => format!("fish/vendor_completions.d/{program}.fish"),
        _ => format!("bash-completion/completions/{program}"),
    }
}
