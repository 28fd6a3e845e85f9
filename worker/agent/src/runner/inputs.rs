//! The files in the action's input root, each held to its digest, and those that the runner leaves there.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};

use ferry_proto::runner::{KEPT, hex, input_path};
use ferry_sandbox::{Content, Digest, Stop};
use sha2::{Digest as _, Sha256};

pub fn parse_digest(word: &str) -> Option<Digest> {
    let byte = |index: usize| u8::from_str_radix(word.get(2 * index..2 * index + 2)?, 16).ok();
    (0..32).map(byte).collect::<Option<Vec<u8>>>()?.try_into().ok()
}

/// None if it was not sent.
pub fn open(digest: &Digest) -> Result<Option<File>, Stop> {
    let mut places = [true, false].into_iter();
    let Some(mut file) = places.find_map(|standing| File::open(input_path(digest, standing)).ok()) else {
        return Ok(None);
    };
    if copy(&mut file, &mut io::sink())?.digest != *digest {
        return Err(Stop::Fault(format!("it gave the runner wrong bytes for the blob {}", hex(digest))));
    }
    file.rewind()?;
    Ok(Some(file))
}

pub fn message<M: prost::Message + Default>(digest: &Digest) -> Result<M, Stop> {
    let (mut bytes, lacking) = (Vec::new(), || Stop::Fault("it did not give the runner its job".to_owned()));
    open(digest)?.ok_or_else(lacking)?.read_to_end(&mut bytes)?;
    M::decode(bytes.as_slice()).map_err(|_| lacking())
}

/// The farm stores these, so that the job that reads one next finds it there.
pub fn keep(file: &mut File) -> io::Result<Content> {
    let draft = format!("{KEPT}/draft");
    let content = copy(file, &mut File::create(&draft)?)?;
    fs::rename(draft, format!("{KEPT}/{}", hex(&content.digest)))?;
    Ok(content)
}

fn copy(from: &mut File, to: &mut impl Write) -> io::Result<Content> {
    let (mut digest, mut size, mut buffer) = (Sha256::new(), 0, vec![0; 64 << 10]);
    while let count @ 1.. = from.read(&mut buffer)? {
        digest.update(&buffer[..count]);
        to.write_all(&buffer[..count])?;
        size += count as u64;
    }
    Ok(Content { digest: digest.finalize().into(), size })
}
