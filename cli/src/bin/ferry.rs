//! The make.

fn main() {}
