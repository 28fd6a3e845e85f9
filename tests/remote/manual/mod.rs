//! The examples and links of the README and the manual. `PAGE=cache.md` limits the tests to one page.
//!
//! Each heading starts an empty directory, on which the blocks under it act in order.
//!
//! | Fence | What is done with it |
//! | --- | --- |
//! | `make` | It becomes `Makefile`, which ferry must be able to read if no `console` follows |
//! | Any with `file=NAME` | It becomes that file |
//! | `console` | Its `$ ` lines are run by one shell, and must print what stands under them; `...` matches any text, or alone any lines. Each must succeed, unless `$ echo $?` follows or the fence says `fails` |
//! | `sh`, `console unrun` | ferry's programs must accept the arguments and variables that it gives them |
//! | `toml` | ferry must accept it as `config.toml` |
//! | `<!-- setup: SCRIPT -->` | It is run unseen. `$CHECKOUT` is the top of this repository |

mod markdown;
mod session;
mod usage;

use std::path::{Path, PathBuf};

use self::markdown::{Block, Page};
use self::session::Session;

pub fn checkout() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().to_owned()
}

/// Gives each page to `check`, and fails with all the faults that it finds, each with its line.
fn check_pages(check: impl Fn(&Page) -> Vec<(usize, String)> + Sync) {
    let files = [checkout(), checkout().join("docs")].map(|dir| dir.read_dir().unwrap());
    let ending = std::env::var("PAGE").unwrap_or_else(|_| ".md".to_owned());
    let files = files.into_iter().flatten().map(|entry| entry.unwrap().path());
    let pages: Vec<_> =
        files.filter(|file| file.to_string_lossy().ends_with(&ending)).map(Page::read).collect();
    assert!(!pages.is_empty(), "no page's name ends in {ending}");
    let located = |page: &Page| {
        let name = page.file.strip_prefix(checkout()).unwrap().display();
        String::from_iter(check(page).iter().map(|(line, fault)| format!("{name}:{line}: {fault}\n")))
    };
    let faults: String = pages.iter().map(located).collect();
    assert!(faults.is_empty(), "\n{faults}");
}

/// The first fault of a section, since the later blocks may depend on the one that failed.
fn try_section(blocks: &[Block]) -> Option<(usize, String)> {
    let session = Session::new();
    blocks.iter().enumerate().find_map(|(position, block)| {
        let tried = match (block.language.as_str(), block.file()) {
            (_, Some(name)) => session.write(name, &block.text),
            ("make", _) if blocks[position..].iter().any(Block::is_run) => {
                session.write("Makefile", &block.text)
            }
            ("make", _) => session.read_makefile(&block.text),
            ("setup", _) => session.set_up(&block.text),
            _ if block.is_run() => session.replay(&block.text, block.has("fails")),
            ("console", _) => {
                session::exchanges(&block.text).iter().try_for_each(|it| usage::script(&it.command))
            }
            ("sh", _) => usage::script(&block.text),
            ("toml", _) => usage::config(&block.text),
            ("", _) => Err("the fence needs a language; `text` is not checked".to_owned()),
            _ => Ok(()),
        };
        tried.err().map(|fault| (block.line, fault))
    })
}

#[test]
fn every_example_does_what_it_shows() {
    check_pages(|page| page.sections.iter().filter_map(|blocks| try_section(blocks)).collect());
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    check_pages(|page| {
        let leads_somewhere = |link: &str| {
            let (name, anchor) = link.split_once('#').unwrap_or((link, ""));
            let file = if name.is_empty() { page.file.clone() } else { page.file.with_file_name(name) };
            file.exists()
                && (anchor.is_empty() || Page::read(file).anchors.iter().any(|known| known == anchor))
        };
        let broken = page.links.iter().filter(|(_, link)| !link.contains("://") && !leads_somewhere(link));
        broken.map(|(line, link)| (*line, format!("{link} leads nowhere"))).collect()
    });
}

#[test]
fn a_wrong_example_is_caught() {
    let fault = |text: &str| try_section(&Page::parse(PathBuf::new(), text).sections[0]);
    let makefile = "```make\nall:\n\t@echo one; echo two; echo three\n```\n";
    assert_eq!(fault(&format!("{makefile}```console\n$ ferry\no...e\n...\n```\n")), None);
    for wrong in [
        &format!("{makefile}```console\n$ ferry\none\n...\ntwo\n```\n"),
        "```console\n$ false\n```\n",
        "```make\n.if\n```\n",
        "```sh\ncd x && ferry --wokers x # no\n```\n",
        "```sh\nssh other ./ferry-worker --slots \\\n  many\n```\n",
        "```console unrun\n$ ferryctl drain\n```\n",
        "```sh\nFERRY_WORKER_SLOT=8\n```\n",
        "```toml\nremote = true\n```\n",
    ] {
        assert!(fault(wrong).is_some(), "{wrong}");
    }
}
