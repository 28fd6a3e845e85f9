//! One build, from the start of the top make to its exit or its death.

use std::collections::BTreeMap;
use std::time::Duration;

use ferry_pool::TICK;

use crate::cache::Cache;
use crate::coordinator::Coordinator;
use crate::faults::Fault;
use crate::make::Make;
use crate::project::STATE;
use crate::scripts::Scripts;
use crate::world::{Happening, World};

/// Far beyond what all the waits and faults of a build can add up to.
const LONGEST_BUILD: Duration = Duration::from_secs(3 * 3600);

/// True if it succeeded.
pub fn run(cache: &mut Cache, world: &mut World<'_>) -> bool {
    let deadline = world.disk.elapsed() + LONGEST_BUILD;
    let mut coordinator = Coordinator::new(world.options, cache, world);
    let mut scripts = Scripts::default();
    let mut makes = BTreeMap::from([(0, Make::start(0, world))]);
    let mut has_succeeded = false;
    world.after(TICK, Happening::Tick);
    while !makes.is_empty() || coordinator.has_makes() {
        let happening = world.advance().expect("the clock ticks for ever");
        if !matches!(happening, Happening::Tick) {
            world.note(format_args!("{happening:?}"));
        }
        let parent = |make: usize| world.project.makefiles[make].parent;
        match happening {
            Happening::Tick => {
                assert!(world.disk.elapsed() < deadline, "the build does not end");
                coordinator.tell_time(&scripts, world);
                world.after(TICK, Happening::Tick);
            }
            Happening::ToPool(make, message) => coordinator.hear(make, message, &scripts, world),
            Happening::Pool(event) => coordinator.step(event, &scripts, world),
            Happening::Fleet(event) => coordinator.pass_to_fleet(event, world),
            Happening::Work(job, order) => {
                if let Err(crash) = coordinator.work(job, order, &mut scripts, world) {
                    drop(coordinator);
                    world.is_disturbed = true;
                    crash.recover(world);
                    scripts.outlive_their_makes(world);
                    check_for_leaks(world);
                    return false;
                }
            }
            Happening::MakeStarts(make) => {
                if parent(make).is_some_and(|target| scripts.is_running(target)) {
                    makes.insert(make, Make::start(make, world));
                }
            }
            Happening::MakeWakes(make) => {
                if let Some(make) = makes.get_mut(&make) {
                    make.wake(&mut scripts, world);
                }
            }
            Happening::MakeExits { make, succeeded } => {
                makes.remove(&make);
                match parent(make) {
                    Some(target) => scripts.sub_make_exited(target, succeeded, world),
                    None => has_succeeded = succeeded,
                }
            }
            Happening::Interrupt(make) => {
                if interrupt(make, &mut makes, &mut scripts, world) {
                    world.struck(Fault::Interrupt);
                    world.is_disturbed = true;
                }
            }
            Happening::ScoutGoesOn(number) => coordinator.hear_scout(number, &scripts, world),
            Happening::ScriptGoesOn(target) => scripts.go_on(target, world),
        }
    }
    assert!(scripts.is_empty(), "a script outlives its make");
    coordinator.end(&scripts, world);
    check_for_leaks(world);
    has_succeeded
}

/// False if the make has closed already.
fn interrupt(
    make: usize,
    makes: &mut BTreeMap<usize, Make>,
    scripts: &mut Scripts,
    world: &mut World<'_>,
) -> bool {
    let Some(sub_makes) = makes.get_mut(&make).and_then(|make| make.interrupt(scripts, world)) else {
        return false;
    };
    for sub_make in sub_makes {
        interrupt(sub_make, makes, scripts, world);
    }
    true
}

fn check_for_leaks(world: &World<'_>) {
    assert_eq!(world.disk.open_files(), 0, "files are left open");
    let mut left = world.disk.names_below(STATE.as_ref());
    left.retain(|path| world.disk.peek(path).is_some_and(|(status, _)| !status.is_directory()));
    assert!(left.is_empty(), "a journal or a copy is left: {left:?}");
}
