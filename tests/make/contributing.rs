//! `CONTRIBUTING.md` still fits the code.

use std::path::{Path, PathBuf};

const GUIDE: &str = include_str!("../../CONTRIBUTING.md");

fn checkout(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name)
}

#[test]
fn the_paths_that_it_names_exist() {
    let prose: String = GUIDE.split("```").step_by(2).collect();
    let quoted = prose.split('`').skip(1).step_by(2).filter_map(|span| span.split(' ').next());
    let linked = prose.split("](").skip(1).filter_map(|link| link.split([')', '#']).next());
    let paths: Vec<_> =
        quoted.chain(linked).filter(|word| word.contains('/') && !word.starts_with("..")).collect();
    assert!(paths.len() > 10, "{paths:?}");
    for path in paths {
        assert!(checkout(path).exists(), "CONTRIBUTING.md names {path}, which is gone");
    }
}

/// In a `diff` block, `--- FILE` starts a change. Its lines without a `+` must stand together in that file.
#[test]
fn its_examples_still_apply() {
    let blocks = GUIDE.split("```diff").skip(1).filter_map(|rest| rest.split("```").next());
    let changes: Vec<_> = blocks.flat_map(|block| block.split("\n--- ").skip(1)).collect();
    assert!(changes.len() > 6, "{changes:?}");
    for change in changes {
        let (file, lines) = change.split_once('\n').unwrap();
        let kept = lines.lines().filter(|line| !line.starts_with('+'));
        let old: String = kept.map(|line| format!("{}\n", line.get(1..).unwrap_or_default())).collect();
        match std::fs::read_to_string(checkout(file)) {
            Ok(text) => assert!(text.matches(&old).count() == 1, "{file} no longer has, once:\n{old}"),
            Err(_) => assert!(old.is_empty(), "{file} is gone"),
        }
    }
}
