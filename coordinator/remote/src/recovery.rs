//! Mending what a killed build left half done, before any make looks at the tree.

use ferry_exec::printable;
use ferry_tree::state;

/// Gives lines for the user. It makes no file or directory, so a plain make can call it too.
pub fn recover() -> Vec<String> {
    let lines = state::existing_dirs().flat_map(|state| ferry_tree::recover(&**ferry_tree::REAL, &state));
    lines.map(|line| printable(&line)).collect()
}
