//! The files in the action's input root, each held to its digest, and those that the runner leaves there.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;

use ferry_model::{Content, Digest, copy_hashing, hex};
use ferry_proto::runner::{Contents, KEPT, input_path};
use ferry_sandbox::Stop;
use rustix::fs::{MemfdFlags, memfd_create};

/// For each file that came in a bundle: which, and where in it.
pub struct Inputs(HashMap<Digest, (Digest, Range<u64>)>);

impl Inputs {
    pub fn new(bundles: &[Digest]) -> io::Result<Self> {
        let mut bundled = HashMap::new();
        for bundle in bundles {
            let contents = Contents::read(BufReader::new(File::open(input_path(bundle))?))?;
            bundled.extend(contents.into_iter().map(|(file, place)| (file, (*bundle, place))));
        }
        Ok(Self(bundled))
    }

    /// None if it was not sent.
    pub fn open(&self, digest: &Digest) -> Result<Option<File>, Stop> {
        let Some((bundle, place)) = self.0.get(digest) else {
            return File::open(input_path(digest)).ok().map(|file| verified(file, digest)).transpose();
        };
        let mut bundle = File::open(input_path(bundle))?;
        let mut file = File::from(memfd_create("input", MemfdFlags::CLOEXEC).map_err(io::Error::from)?);
        bundle.seek(SeekFrom::Start(place.start))?;
        io::copy(&mut bundle.take(place.end - place.start), &mut file)?;
        verified(file, digest).map(Some)
    }
}

fn verified(mut file: File, digest: &Digest) -> Result<File, Stop> {
    file.rewind()?;
    if copy_hashing(&file, io::sink())?.0 != *digest {
        return Err(Stop::Fault(format!("it gave the runner wrong bytes for the blob {}", hex(digest))));
    }
    file.rewind()?;
    Ok(file)
}

pub fn message<M: prost::Message + Default>(digest: &Digest) -> Result<M, Stop> {
    let mut bytes = Vec::new();
    let lacking = || Stop::Fault("it did not give the runner its job".to_owned());
    verified(File::open(input_path(digest)).map_err(|_| lacking())?, digest)?.read_to_end(&mut bytes)?;
    M::decode(bytes.as_slice()).map_err(|_| lacking())
}

/// The farm stores these, so that the job that reads one next finds it there.
pub fn keep(file: &mut File) -> io::Result<Content> {
    let draft = format!("{KEPT}/draft");
    let (digest, size) = copy_hashing(file, File::create(&draft)?)?;
    fs::rename(draft, format!("{KEPT}/{}", hex(&digest)))?;
    Ok(Content { digest, size, offset: 0 })
}
