//! The store on a real directory.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use sha2::{Digest as _, Sha256};
use tempfile::TempDir;

use crate::index::BLOCK;
use crate::index::Key;
use crate::{Blob, Digest, OpenError, Scope, Stats, Store, WriteError};

const ONE: Scope = Scope([1; 32]);
const OTHER: Scope = Scope([2; 32]);

fn new_store(blocks: u64) -> (TempDir, Store) {
    let dir = TempDir::new().unwrap();
    let store = Store::open(dir.path(), blocks * BLOCK).unwrap();
    (dir, store)
}

fn digest_of(bytes: &[u8]) -> Digest {
    Sha256::digest(bytes).into()
}

fn put(store: &Store, mut bytes: &[u8]) -> Blob {
    store.insert(ONE, &mut bytes).unwrap()
}

fn content(blob: &Blob) -> Vec<u8> {
    let mut bytes = Vec::new();
    blob.open().unwrap().read_to_end(&mut bytes).unwrap();
    bytes
}

fn has(store: &Store, bytes: &[u8]) -> bool {
    store.get(ONE, digest_of(bytes)).unwrap().is_some_and(|blob| content(&blob) == bytes)
}

fn path_of(store: &Store, bytes: &[u8]) -> PathBuf {
    store.0.layout.path(&Key { scope: ONE, digest: digest_of(bytes) })
}

fn count_files(dir: &Path) -> u64 {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| if path.is_dir() { count_files(&path) } else { 1 }).sum()
}

#[test]
fn a_blob_is_found_only_in_its_scope_and_survives_a_restart() {
    let (dir, store) = new_store(9);
    let digest = put(&store, b"abc").digest();
    assert_eq!(ferry_model::hex(&digest), "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad");
    drop(store);
    let store = Store::open(dir.path(), 9 * BLOCK).unwrap();
    assert!(store.contains(ONE, digest) && has(&store, b"abc"));
    assert!(!store.contains(OTHER, digest) && store.get(OTHER, digest).unwrap().is_none());
    assert_eq!(store.stats(), Stats { bytes: 3, blobs: 1, hits: 1, misses: 1 });
}

#[test]
fn a_writer_takes_only_what_was_announced() {
    let (dir, store) = new_store(9);
    let writer = |size| store.writer(ONE, digest_of(b"abc"), size).unwrap();
    for (size, bytes) in [(3, &b"abd"[..]), (3, b"ab"), (4, b"abc")] {
        let mut wrong = writer(size);
        wrong.write_all(bytes).unwrap();
        assert!(matches!(wrong.finish(), Err(WriteError::Mismatch)));
    }
    let mut long = writer(3);
    long.write_all(b"abc").unwrap();
    assert!(long.write_all(b"d").is_err());
    assert!(matches!(long.finish(), Err(WriteError::Mismatch)));
    writer(3).write_all(b"a").unwrap();
    assert_eq!(count_files(dir.path()), 1, "only the marker is left");

    let mut right = writer(3);
    right.write_all(b"a").and_then(|()| right.write_all(b"bc")).unwrap();
    assert_eq!(content(&right.finish().unwrap()), b"abc");
}

#[test]
fn a_damaged_blob_is_deleted_and_never_given() {
    let damages: [fn(&Path); 5] = [
        |path| fs::remove_file(path).unwrap(),
        |path| fs::write(path, b"ab").unwrap(),
        |path| fs::write(path, b"abd").unwrap(),
        |path| fs::remove_file(path).and_then(|()| fs::create_dir(path)).unwrap(),
        |path| fs::remove_file(path).and_then(|()| std::os::unix::fs::symlink("/dev/zero", path)).unwrap(),
    ];
    for (damage, restart) in damages.iter().flat_map(|damage| [(damage, false), (damage, true)]) {
        let (dir, mut store) = new_store(9);
        put(&store, b"abc");
        damage(&path_of(&store, b"abc"));
        if restart {
            drop(store);
            store = Store::open(dir.path(), 9 * BLOCK).unwrap();
        }
        assert!(store.get(ONE, digest_of(b"abc")).unwrap().is_none());
        assert_eq!((store.stats().blobs, count_files(dir.path())), (0, 1));
        put(&store, b"abc");
        assert!(has(&store, b"abc"));
    }
}

#[test]
fn a_held_blob_notices_damage_and_is_mended() {
    let (dir, store) = new_store(9);
    let blob = put(&store, b"abc");
    fs::write(path_of(&store, b"abc"), b"abd").unwrap();
    assert_eq!(blob.open().unwrap_err().kind(), std::io::ErrorKind::NotFound);
    fs::remove_dir_all(dir.path().join("blobs")).unwrap();
    fs::remove_dir_all(dir.path().join("incoming")).unwrap();
    put(&store, b"abc");
    assert_eq!(content(&blob), b"abc");
}

#[test]
fn eviction_takes_the_oldest_and_spares_what_is_held() {
    let (_dir, store) = new_store(3);
    let held = put(&store, b"held");
    put(&store, b"old");
    put(&store, b"new");
    assert!(has(&store, b"old"));
    put(&store, b"newest");
    assert!(!has(&store, b"new") && has(&store, b"old") && has(&store, b"newest"));

    let huge = put(&store, &[7; 5 * BLOCK as usize]);
    assert_eq!((content(&held), huge.size(), store.stats().blobs), (b"held".to_vec(), 5 * BLOCK, 2));
    drop(huge);
    assert_eq!(store.stats().bytes, 4);
}

#[test]
fn announcing_a_huge_blob_evicts_nothing() {
    let (_dir, store) = new_store(3);
    put(&store, b"abc");
    store.writer(OTHER, [0; 32], u64::MAX).unwrap().write_all(b"x").unwrap();
    assert!(has(&store, b"abc"));
}

#[test]
fn a_restart_keeps_the_order_of_use_and_sweeps_litter() {
    let (dir, store) = new_store(9);
    for (bytes, seconds) in [(b"a", 300), (b"b", 100), (b"c", 200)] {
        put(&store, bytes);
        let used = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
        File::open(path_of(&store, bytes)).unwrap().set_modified(used).unwrap();
    }
    fs::write(dir.path().join("incoming/half"), b"ha").unwrap();
    fs::write(store.scratch_dir().join("mine"), b"kept").unwrap();
    drop(store);
    let store = Store::open(dir.path(), 2 * BLOCK).unwrap();
    assert_eq!([b"a", b"b", b"c"].map(|bytes| has(&store, bytes)), [true, false, true]);
    assert_eq!(count_files(&dir.path().join("incoming")), 0);
    assert!(store.scratch_dir().join("mine").exists());
}

#[test]
fn only_a_free_store_of_this_version_opens() {
    let top = TempDir::new().unwrap();
    let dir = top.path().join("a/store");
    let store = Store::open(&dir, BLOCK).unwrap();
    assert_eq!(fs::metadata(&dir).unwrap().permissions().mode() & 0o777, 0o700);
    assert!(matches!(Store::open(&dir, BLOCK), Err(OpenError::InUse(_))));
    drop(store);
    assert!(matches!(Store::open(top.path(), BLOCK), Err(OpenError::NotAStore(_))));
    assert!(matches!(Store::open(&dir.join("ferry-store/x"), BLOCK), Err(OpenError::Io { .. })));

    fs::remove_dir(dir.join("scratch")).unwrap();
    std::os::unix::fs::symlink(top.path(), dir.join("scratch")).unwrap();
    assert!(matches!(Store::open(&dir, BLOCK), Err(OpenError::NotOwned(_))));
    fs::write(dir.join("ferry-store"), "ferry store 2\n").unwrap();
    assert!(matches!(Store::open(&dir, BLOCK), Err(OpenError::OtherVersion(_))));

    fs::create_dir_all(top.path().join("volume/lost+found")).unwrap();
    assert!(Store::open(&top.path().join("volume"), BLOCK).is_ok());
}

#[test]
fn threads_that_race_get_right_bytes_and_leave_right_counts() {
    let (dir, store) = new_store(6);
    std::thread::scope(|threads| {
        for seed in 0..4 {
            let store = &store;
            threads.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                for _ in 0..300 {
                    let kind = random.u8(..12);
                    let bytes = vec![kind; usize::from(kind) * 500];
                    let found = store.get(ONE, digest_of(&bytes)).unwrap().filter(|_| random.bool());
                    assert_eq!(content(&found.unwrap_or_else(|| put(store, &bytes))), bytes);
                }
            });
        }
    });
    assert!(store.stats().bytes <= 6 * BLOCK);
    assert_eq!(store.in_use(), 0);
    assert_eq!(store.stats().blobs, count_files(&dir.path().join("blobs")));
}

#[test]
fn a_lower_limit_evicts_all_but_what_is_in_use() {
    let (_dir, store) = new_store(9);
    let held = put(&store, b"held");
    put(&store, b"idle");
    assert_eq!((store.occupied(), store.in_use()), (2 * BLOCK, BLOCK));
    store.set_limit(0);
    assert_eq!((store.occupied(), store.in_use()), (BLOCK, BLOCK));
    drop(held);
    assert_eq!((store.occupied(), store.in_use()), (0, 0));
}

#[test]
fn scopes_that_come_and_go_leave_no_directories() {
    let (dir, store) = new_store(2);
    (0..20).for_each(|number| drop(store.insert(Scope([number; 32]), &mut &b"memo"[..]).unwrap()));
    assert_eq!(fs::read_dir(dir.path().join("blobs")).unwrap().count(), 2);
}
