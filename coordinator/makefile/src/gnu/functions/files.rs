//! The functions for the names of files.

use crate::gnu::expander::{Done, Expander};
use crate::gnu::names::{Wildcards, each_name};
use crate::gnu::syntax::List;
use crate::text::{fields, split_directory};

/// Lists a part of each word, where it has one.
fn parts(text: &[u8], out: &mut Vec<u8>, part: impl Fn(&[u8]) -> Option<&[u8]>) -> Done {
    let mut list = List::new(out);
    for word in fields(text).filter_map(part) {
        list.add(word);
    }
    Ok(())
}

fn suffix_start(name: &[u8]) -> Option<usize> {
    memchr::memrchr2(b'.', b'/', name).filter(|&at| name[at] == b'.')
}

pub(super) fn dir(_: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    parts(arguments[0], out, |name| {
        Some(Some(split_directory(name).0).filter(|it| !it.is_empty()).unwrap_or(b"./"))
    })
}

pub(super) fn notdir(_: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    parts(arguments[0], out, |name| Some(split_directory(name).1))
}

pub(super) fn suffix(_: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    parts(arguments[0], out, |name| Some(&name[suffix_start(name)?..]))
}

pub(super) fn basename(_: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    parts(arguments[0], out, |name| Some(&name[..suffix_start(name).unwrap_or(name.len())]))
}

fn surround(prefix: &[u8], text: &[u8], suffix: &[u8], expander: &mut Expander, out: &mut Vec<u8>) -> Done {
    let mut list = List::new(out);
    for word in fields(text) {
        let out = list.next();
        out.extend_from_slice(prefix);
        out.extend_from_slice(word);
        out.extend_from_slice(suffix);
        expander.diagnostics.check_size(out.len())?;
    }
    Ok(())
}

pub(super) fn addprefix(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    surround(arguments[0], arguments[1], b"", expander, out)
}

pub(super) fn addsuffix(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    surround(b"", arguments[1], arguments[0], expander, out)
}

pub(super) fn join(_: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    let mut lefts = fields(arguments[0]);
    let mut rights = fields(arguments[1]);
    let mut list = List::new(out);
    loop {
        match [lefts.next(), rights.next()] {
            [None, None] => return Ok(()),
            pair => list.next().extend(pair.into_iter().flatten().flatten()),
        }
    }
}

pub(super) fn wildcard(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    let mut list = List::new(out);
    expander.definitions.has_looked_outside |= fields(arguments[0]).next().is_some();
    each_name(arguments[0], Wildcards::MustExist, expander, |name, _| list.add(name))
}

pub(super) fn realpath(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    let mut list = List::new(out);
    for name in fields(arguments[0]) {
        expander.definitions.has_looked_outside = true;
        expander.diagnostics.spend(4)?;
        if let Some(real) = expander.definitions.world.real_path(name) {
            list.add(&real);
        }
    }
    Ok(())
}

pub(super) fn abspath(expander: &mut Expander, arguments: &[&[u8]], out: &mut Vec<u8>) -> Done {
    let mut list = List::new(out);
    for name in fields(arguments[0]) {
        let start: &[u8] = if name.starts_with(b"/") { b"" } else { &expander.definitions.directory };
        let mut parts = Vec::new();
        for part in start.split(|&byte| byte == b'/').chain(name.split(|&byte| byte == b'/')) {
            match part {
                b"" | b"." => {}
                b".." => drop(parts.pop()),
                _ => parts.push(part),
            }
        }
        list.add(&[&b"/"[..], &parts.join(&b'/')].concat());
        expander.diagnostics.check_size(list.size())?;
    }
    Ok(())
}
