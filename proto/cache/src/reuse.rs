//! The two ends of a cache entry's life: it is derived from a run, and checked against a later question.

use std::borrow::Cow;
use std::path::Path;

use ferry_model::{Changes, Kind, Read, State, Trace, bytes_of};
use ferry_proto::{Output, REVISION, change, convert};

use crate::binding::{Judge, climbs_out};
use crate::check::{Difference, FileNames, fit_directory, fit_output};
use crate::dependencies::dependencies;
use crate::entry::{CacheEntry, Dependency, Depth, FORMAT, PORTABLE_FORMAT, Place, Variable};
use crate::shell::Script;
use crate::variables::{LANGUAGE_OF_LANG, OF_LANGUAGE, Weight};
use crate::{
    Blobs, Dependence, Question, Run, World, bystanders, first_format, fit, identity, libraries, locale,
    outputs, portable, search,
};

impl CacheEntry {
    /// None if the run cannot stand for another. `target` is the file that it was to make, if that is known.
    ///
    /// The dependencies are in the order in which the run came to them.
    pub fn derive(
        question: &Question,
        run: Run<'_>,
        target: Option<&Path>,
        output: Vec<Output>,
        blobs: &impl Blobs,
    ) -> Option<Self> {
        if !has_target(run, target) || run.trace.opened_device {
            return None;
        }
        let dependence = Dependence::of(run, &question.scanner, blobs)?;
        // An older sandbox may have told such a program things that are not so at home.
        if run.trace.revision == 0 && dependence.has_unknown_program() {
            return None;
        }
        let mut changes = run.changes.clone();
        let lenient = outputs::lenient_dependencies(run, &dependence, question.umask, &mut changes);
        let mut dependencies = dependencies(run, &dependence, &changes, &lenient)?;
        libraries::narrow(&mut dependencies, run, &dependence, &question.scanner, blobs);
        let scripts = portable::scripts(question, &dependence);
        let place = scripts.as_ref().and_then(|scripts| {
            place_of(question, run, &dependence, scripts, &mut dependencies, &output, blobs)
        });
        let mut identity = identity::of(question, run, &dependence, &dependencies, &output, blobs)?;
        if let Some((place, scripts)) = place.as_ref().zip(scripts) {
            identity.key = question.portable_key.to_vec();
            identity.left_out.extend(question.unkeyed.keys().cloned());
            let is_indifferent =
                place.bound.is_empty() && locale::is_indifferent(&dependence, &scripts, &output);
            identity.variables.extend(OF_LANGUAGE.iter().map(|&name| match name {
                "LANG" if is_indifferent => Variable::of(LANGUAGE_OF_LANG, question),
                _ => Variable::of(name.as_bytes(), question),
            }));
            identity.bystanders = Some(bystanders::of(question, &dependencies));
            for dependency in dependencies.iter_mut().filter(|it| it.depth() == Depth::Content) {
                dependency.may_name_variables = dependence.heeded.contains(&dependency.path[..]);
            }
        }
        let format = if place.is_some() { PORTABLE_FORMAT } else { FORMAT };
        let is_touch = |change: &ferry_proto::Change| matches!(change.kind, Some(change::Kind::Touch(_)));
        let (touches, changes) = convert::pack_changes(&changes, REVISION).into_iter().partition(is_touch);
        let trace = Some(without_snapshots(run.trace).into());
        Some(Self { format, place, dependencies, changes, touches, output, trace, ..identity })
    }

    /// The entry as a run for this question would have left it.
    pub fn fit(&self, question: &Question) -> Result<Cow<'_, Self>, Difference> {
        match &self.place {
            Some(place) if !self.is_fitted(question) => fit::fitted(self, place, question).map(Cow::Owned),
            _ => Ok(Cow::Borrowed(self)),
        }
    }

    fn is_fitted(&self, question: &Question) -> bool {
        self.place
            .as_ref()
            .is_none_or(|it| it.root == question.root().0 && it.surroundings == question.surroundings())
    }

    /// Gives the changes that a run would make now. The entry must have been fitted.
    pub fn check(&self, question: &Question, world: &mut impl World) -> Result<Changes, Difference> {
        let is_first_format = self.format == 0;
        let format = if self.is_portable() { PORTABLE_FORMAT } else { FORMAT };
        if self.format != format && !(is_first_format && first_format::is_plain_compile(self, question)) {
            return Err(Difference::Format);
        }
        self.check_identity(question)?;
        let stored = self.changes.iter().chain(&self.touches).cloned();
        let mut changes = convert::changes(stored).map_err(|_| Difference::Damaged)?;
        let mut names = FileNames::default();
        for dependency in &self.dependencies {
            let now =
                world.state(dependency).ok_or_else(|| Difference::Unreadable(dependency.path.clone()))?;
            match dependency.depth() {
                Depth::Overwritten => fit_output(dependency, &now, question.uid, &mut changes)?,
                Depth::Ensured => fit_directory(dependency, &now, &mut changes)?,
                _ => {
                    let then = match is_first_format {
                        true => first_format::state(dependency, &now),
                        false => dependency.state(),
                    };
                    let then = then.ok_or(Difference::Damaged)?;
                    if let Some(what) = then.difference(&now, dependency.aspects())
                        && has_same_libraries(dependency, &now, question, world) != Some(true)
                    {
                        return Err(Difference::Path(dependency.path.clone(), what));
                    }
                    names.check(dependency, &now)?;
                }
            }
        }
        if is_first_format && !first_format::has_plain_sources(self, question, world) {
            return Err(Difference::Format);
        }
        if self.is_portable() {
            let then = self.bystanders.as_ref().ok_or(Difference::Damaged)?;
            bystanders::check(then, &self.dependencies, question, world)?;
        }
        Ok(changes)
    }

    fn check_identity(&self, question: &Question) -> Result<(), Difference> {
        let pairs: [(&[u8], &[u8], Difference); 4] = [
            (&self.user, &question.user, Difference::User),
            (&self.host, &question.host, Difference::Host),
            (&self.machine, &question.machine, Difference::Machine),
            (self.processor.as_bytes(), question.processor.as_bytes(), Difference::Processor),
        ];
        if self.format != 0 && question.first_key.is_some_and(|key| self.key == key) {
            return Err(Difference::Variable(b"PWD".to_vec()));
        }
        if self.key != self.key_for(question) || !self.is_fitted(question) {
            return Err(Difference::Job);
        }
        if self.had_terminal.is_some_and(|had| had != question.has_terminal) {
            return Err(Difference::Terminal);
        }
        if let Some((.., difference)) =
            pairs.into_iter().find(|(then, now, _)| !then.is_empty() && then != now)
        {
            return Err(difference);
        }
        let changed =
            self.variables.iter().filter(|it| it.value != question.value_of(&it.name)).map(|it| &it.name);
        // Whoever made the entry may have ignored more than this user does.
        let ignored = question.scanner.ignored();
        let is_left_out =
            |name| ignored.covers(name) || (self.is_portable() && ignored.weight(name) != Weight::Key);
        let heeded = self.left_out.iter().filter(|name| !is_left_out(name));
        changed.chain(heeded).next().map_or(Ok(()), |name| Err(Difference::Variable(name.clone())))
    }
}

/// None for a run that must be filed under its exact key.
fn place_of(
    question: &Question,
    run: Run<'_>,
    dependence: &Dependence<'_>,
    scripts: &[Script],
    dependencies: &mut [Dependency],
    output: &[Output],
    blobs: &impl Blobs,
) -> Option<Place> {
    let root = question.root();
    let arguments = dependence.programs.iter().flat_map(|(program, _)| program.argv.iter().skip(1));
    let values = question.keyed_variables().filter(|(name, _)| *name != b"PWD").map(|(_, value)| value);
    let words = Vec::from_iter(arguments.chain(values).map(Vec::as_slice));
    // A script that names `PATH` may have searched along another.
    let stays_within = run.trace.notes_climbs && !climbs_out(run, root) && question.is_unkeyed(b"PATH");
    let snapshots = run.reads.snapshots.values().map(|read| &read.snapshot);
    let closed = snapshots.filter(|it| it.state.kind == Kind::Directory && !it.state.rights.execute);
    let closed = Vec::from_iter(closed.map(|it| bytes_of(&it.path)));
    let searches = search::searches(question, dependencies, &words, &closed, stays_within)?;
    let (rules, bound) = match Judge::new(question, run, dependence).judge(scripts, output, blobs) {
        Ok(rules) => (rules, String::new()),
        Err(why) => (Vec::new(), why),
    };
    Some(Place {
        root: root.0.to_vec(),
        bound,
        // Another user may be let in, so even the same `PATH` must be searched again.
        surroundings: if closed.is_empty() { question.surroundings().to_vec() } else { Vec::new() },
        searches,
        rules,
    })
}

fn has_same_libraries(
    dependency: &Dependency,
    now: &State,
    question: &Question,
    world: &mut impl World,
) -> Option<bool> {
    let then = dependency.libraries.as_ref().filter(|_| now.status.permissions() == dependency.mode)?;
    let table = question.scanner.libraries(&now.digest()?, || world.bytes(dependency))?;
    Some(table.digest_for(&then.names) == *then.digest)
}

/// The ids of snapshots mean nothing to another build.
fn without_snapshots(trace: &Trace) -> Trace {
    let mut trace = Trace { names_snapshots: false, climbed: Vec::new(), ..trace.clone() };
    for program in &mut trace.programs {
        program.opened.clear();
        program.inspected.clear();
        program.inspected_late.clear();
    }
    trace
}

/// A job that leaves no target is phony in all but name, and is run for what it does.
fn has_target(run: Run<'_>, target: Option<&Path>) -> bool {
    let Some(target) = target else { return !run.changes.files.is_empty() };
    let directories = run.changes.directories.iter().map(|directory| directory.path.as_path());
    let was_found = |read: &Read| {
        *read.snapshot.path == *target && matches!(read.snapshot.state.kind, Kind::File(_) | Kind::Link(_))
    };
    run.changes.leaves().chain(directories).any(|path| path == target)
        || (run.changes.removals.iter().all(|path| path != target)
            && run.reads.snapshots.values().any(was_found))
}
