//! All that follows from one seed: a project, a few builds of it with faults and with changes in between, and a last
//! build without faults.

use std::path::Path;

use fastrand::Rng;
use ferry_tree::{Clock, FileSystem, Times};

use crate::build;
use crate::cache::Cache;
use crate::disk::Disk;
use crate::faults::{FAULTS, Fault, Tally};
use crate::project::{LOG, Project, STATE, TOOL, TOP, WHOLE};
use crate::serial::{Picture, SerialBuild};
use crate::world::{Options, SECOND, World};

const BUILDS_WITH_FAULTS: usize = 5;
/// These may rightly change a build's outcome, so half of the builds do without them.
const DISTURBING: [Fault; 6] = [
    Fault::Edit,
    Fault::ToolReplaced,
    Fault::NoRoomForResult,
    Fault::FullDisk,
    Fault::Interrupt,
    Fault::Crash,
];
const FIRST_TOOL: &[u8; WHOLE] = b"the old compiler";
const SOUND: &str = "only commits meet a failing disk";

/// Panics if a promise is broken. `log` gets all that happens, unless it is `None`.
pub fn run(seed: u64, tally: &mut Tally, log: &mut Option<String>) {
    let dice = &mut Rng::with_seed(seed);
    let repairs = dice.u32(..4) == 0;
    let has_cache = dice.u32(..3) > 0;
    let project = Project::generate(dice, repairs);
    let disk = lay_out(&project, dice);
    let mut cache = Cache::new();
    tally.seeds += 1;
    for round in 0..=BUILDS_WITH_FAULTS {
        let options = choose_options(dice, has_cache, repairs);
        let world = &mut World::new(dice, tally, log, &disk, &project, &options);
        if round == 0 {
            for (number, target) in project.targets.iter().enumerate() {
                world.note(format_args!("target {number}: {target:?}"));
            }
            world.note(format_args!("{:?}", Vec::from_iter(project.paths.iter().enumerate())));
        }
        world.note(format_args!("BUILD {round}: {options:?}"));
        mend_sources(world);
        if round < BUILDS_WITH_FAULTS {
            change_project(world);
            choose_faults(world);
        }
        build_and_compare(&mut cache, world);
        if round == BUILDS_WITH_FAULTS && !project.has_undeclared_reads {
            compare_with_fresh_build(world);
        }
    }
}

fn lay_out(project: &Project, dice: &mut Rng) -> Disk {
    let disk = Disk::new(dice.u32(..4) > 0);
    for dir in [TOP, STATE, "/usr"] {
        disk.make_directory(dir.as_ref(), 0o755).expect(SOUND);
    }
    // A log with a second name can be changed only through its inode.
    if dice.u32(..3) == 0 {
        disk.redirect(&project.paths[LOG], 0o644, true);
        disk.hard_link(&project.paths[LOG], Path::new("/log")).expect(SOUND);
    }
    disk
}

fn choose_options(dice: &mut Rng, has_cache: bool, repairs: bool) -> Options {
    let workers = [0, 1, 1, 2, 2, 2, 3, 3][dice.usize(..8)];
    Options {
        jobs: [None, None, Some(1), Some(2), Some(2), Some(3), Some(4), Some(8)][dice.usize(..8)],
        local_jobs: [1, 1, 2, 4][dice.usize(..4)],
        workers,
        requires_remote: workers > 0 && dice.bool(),
        keeps_going: dice.u32(..3) == 0,
        has_cache,
        verifies: has_cache && dice.u32(..10) == 0,
        repairs,
        runs_ahead: workers > 0 && dice.u32(..4) > 0,
        has_history: dice.u32(..4) == 0,
    }
}

/// Each build has its own few kinds, so that no common fault always gets in the way of a rare one.
fn choose_faults(world: &mut World<'_>) {
    let may_disturb = world.dice.bool();
    let odds = world.dice.u32(2..6);
    for &(fault, ..) in FAULTS {
        world.faults[fault as usize] = !world.one_in(odds) && (may_disturb || !DISTURBING.contains(&fault));
    }
}

fn mend_sources(world: &mut World<'_>) {
    world.disk.sleep(10 * SECOND);
    // Every entry of the cache depends on the compiler, so the first one is put back.
    let tool = &world.project.paths[TOOL];
    if world.disk.peek(tool).is_none_or(|(_, bytes)| **bytes != *FIRST_TOOL) {
        world.disk.redirect(tool, 0o644, false).append(FIRST_TOOL).expect(SOUND);
    }
    for &file in &world.project.sources {
        if world.disk.peek(&world.project.paths[file]).is_none_or(|(_, bytes)| bytes.len() != WHOLE) {
            world.edit(file);
        }
    }
}

/// What the user does between two builds.
fn change_project(world: &mut World<'_>) {
    let World { disk, project, .. } = *world;
    let source = project.sources[world.dice.usize(..project.sources.len())];
    let cleans = world.dice.bool();
    if world.one_in(6) {
        // The scripts that read it then fail.
        disk.redirect(&project.paths[source], 0o644, false);
    } else if !cleans || world.dice.bool() {
        world.edit(source);
    }
    if !cleans && world.dice.bool() {
        for file in project.targets.iter().filter_map(|target| target.file).filter(|_| world.dice.bool()) {
            _ = disk.remove_file(&project.paths[file]);
        }
    }
    if cleans {
        for file in (LOG + 1..project.paths.len()).rev().filter(|file| !project.sources.contains(file)) {
            _ = disk
                .remove_file(&project.paths[file])
                .or_else(|_| disk.remove_directory(&project.paths[file]));
        }
        for &junk in &project.junk {
            disk.redirect(&project.paths[junk], 0o644, false);
        }
        if disk.peek(&project.paths[LOG]).is_some_and(|(status, _)| status.links == 1) && world.dice.bool() {
            disk.remove_file(&project.paths[LOG]).expect(SOUND);
        }
    }
}

fn build_and_compare(cache: &mut Cache, world: &mut World<'_>) {
    let World { disk, project, options, .. } = *world;
    disk.sleep(10 * SECOND);
    world.edited.clear();

    world.tally.builds += 1;
    let mut serial = SerialBuild::new(disk, project, options.keeps_going);

    let succeeded = build::run(cache, world);
    let mut tree = Picture::of_tidy(disk, project);
    // No make notices an edit that came between a job's reading and its writing, so the user saves the file again.
    disk.sleep(SECOND);
    for &file in &world.edited {
        disk.set_times(&project.paths[file], Times::Present).expect(SOUND);
    }
    if world.is_disturbed || (project.has_undeclared_reads && !options.repairs) {
        return;
    }
    assert_eq!(succeeded, serial.make(0), "the build ends in another way than the serial one");
    // How far a parallel build gets before a failure stops it is a matter of chance.
    if succeeded || options.keeps_going || options.repairs {
        if !options.repairs {
            tree.sort_log();
            serial.picture.sort_log();
        }
        assert!(
            tree == serial.picture,
            "the tree is not the serial build's:{}",
            tree.differences(&serial.picture, project)
        );
        world.tally.compared += 1;
    }
}

/// No earlier fault may have left a target that is wrong and yet looks up to date.
fn compare_with_fresh_build(world: &World<'_>) {
    let mut serial = SerialBuild::new(world.disk, world.project, false);
    let mut tree = serial.picture.clone();
    serial.forget_times();
    assert!(serial.make(0), "a project with sound sources builds");
    tree.0[LOG] = serial.picture.0[LOG].clone();
    assert!(
        tree == serial.picture,
        "a wrong target looks up to date:{}",
        tree.differences(&serial.picture, world.project)
    );
}
