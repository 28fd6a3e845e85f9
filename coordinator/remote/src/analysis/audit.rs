//! What `--audit` finds, from what each job did and from the order that the makefiles give.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::path::{Path, PathBuf};

use ferry_exec::How;
use ferry_tree::{Tree, likely_status};

use super::footprint::Footprint;
use super::makes::{Makes, Race, Target};

/// Of more files in one finding, the rest are only counted.
const MOST_NAMED: usize = 4;

#[derive(Default)]
pub struct Findings {
    pub lines: Vec<String>,
    /// How many of them can give a wrong build under `-j`.
    pub races: usize,
}

pub struct Audit<'a> {
    makes: &'a mut Makes,
    /// In the order of the makefiles' targets.
    jobs: BTreeMap<Target, &'a Footprint>,
    /// The jobs that changed each file, and the targets whose rules make it.
    writers: BTreeMap<&'a Path, Vec<Target>>,
    rules: HashMap<PathBuf, Vec<Target>>,
    /// Each step's file by its real name; for a link, what it leads to as well.
    files: HashMap<Target, Vec<PathBuf>>,
    directories: HashSet<&'a Path>,
    /// The files that unordered jobs write.
    contested: HashSet<&'a Path>,
    /// What has been reported, by the job that read or wrote it.
    told: HashSet<(Target, &'a Path)>,
    top: PathBuf,
    findings: Findings,
}

pub fn is_directory(path: &Path) -> bool {
    likely_status(path).is_some_and(|status| status.is_directory())
}

impl<'a> Audit<'a> {
    pub fn run(
        tree: &Tree,
        makes: &'a mut Makes,
        jobs: BTreeMap<Target, &'a Footprint>,
        top: PathBuf,
    ) -> Findings {
        let mut writers = BTreeMap::<&Path, Vec<Target>>::new();
        for (&spot, job) in &jobs {
            let changed: BTreeSet<&Path> = job.with(&[How::Written, How::Removed]).collect();
            for path in changed {
                writers.entry(path).or_default().push(spot);
            }
        }
        let mut rules = HashMap::<PathBuf, Vec<Target>>::new();
        let mut files = HashMap::new();
        for (phase, steps) in makes.phases.iter().map(|phase| &phase.outline.steps).enumerate() {
            for (step, it) in steps.iter().enumerate() {
                let Some(file) = it.file.as_deref().and_then(|file| tree.real_name(file)) else { continue };
                let spot = Target { phase, step };
                // A script that ran and made no such file is phony in all but name.
                let makes_it = jobs.get(&spot).is_none_or(|job| job.failed) || likely_status(&file).is_some();
                if it.has_script && makes_it {
                    rules.entry(file.clone()).or_default().push(spot);
                }
                let behind = file.canonicalize().ok().filter(|behind| *behind != file);
                files.insert(spot, behind.into_iter().chain([file]).collect());
            }
        }
        let directories = jobs.values().flat_map(|job| &job.directories).map(PathBuf::as_path).collect();
        let (contested, told, findings) = Default::default();
        let mut audit =
            Self { makes, jobs, writers, rules, files, directories, contested, told, top, findings };
        audit.find_shared_outputs();
        audit.find_missing_order();
        audit.find_undeclared();
        audit.findings
    }

    fn find_shared_outputs(&mut self) {
        let mut writers = self.writers.clone();
        let mut found = BTreeMap::new();
        for (&spot, job) in &self.jobs {
            for path in &job.scratch {
                writers.entry(path).or_default().push(spot);
            }
        }
        for (path, mut spots) in writers.into_iter().filter(|(_, spots)| spots.len() > 1) {
            spots.sort_unstable();
            let writes = |spot: &Target| self.jobs[spot].with(&[How::Removed]).all(|removed| removed != path);
            if self.is_directory(path) || !spots.iter().any(writes) {
                continue;
            }
            // If each comes before or after the next, that does not yet put all in order; so all pairs are tried.
            let mut pairs = spots
                .iter()
                .enumerate()
                .flat_map(|(at, &one)| spots[..at].iter().map(move |&earlier| (earlier, one)));
            let Some((one, other, race)) =
                pairs.find_map(|(one, other)| Some((one, other, self.makes.race(one, other)?)))
            else {
                continue;
            };
            self.told.extend(spots.iter().map(|&spot| (spot, path)));
            self.contested.insert(path);
            found.entry((one, other)).or_insert((race, Vec::new(), spots.len() - 2)).1.push(path);
        }
        for ((one, other), (race, paths, more)) in found {
            let more = if more == 0 { String::new() } else { format!(" (and so do {more} more)") };
            let what = format!(
                "{} and {} both write {}{more}",
                self.target(one),
                self.target(other),
                self.some_of(&paths)
            );
            self.report_race(&what, race, |one, other, has_order_only| match has_order_only {
                true => format!("{other}: | {one}"),
                false => format!(".ORDER: {one} {other}"),
            });
        }
    }

    fn find_missing_order(&mut self) {
        let mut found = BTreeMap::<(Target, Target), (Race, Vec<&Path>)>::new();
        for (reader, job) in self.jobs.clone() {
            for path in job.with(&[How::Missed, How::Found, How::Read]) {
                if let Some((maker, race)) = self.racing_maker(reader, path)
                    && self.told.insert((reader, path))
                {
                    found.entry((reader, maker)).or_insert((race, Vec::new())).1.push(path);
                }
            }
        }
        for ((reader, maker), (race, paths)) in found {
            let was_there =
                self.jobs[&reader].with(&[How::Found, How::Read]).any(|path| paths.contains(&path));
            let verb = if was_there { "reads" } else { "looks for" };
            let what = format!(
                "{} {verb} {}, which {} makes",
                self.target(reader),
                self.some_of(&paths),
                self.target(maker)
            );
            // A directory's time moves with each file that is made in it, and should outdate nothing.
            let are_directories = paths.iter().all(|path| self.is_directory(path));
            self.report_race(&what, race, |reader, maker, has_order_only| {
                let bar = if has_order_only && are_directories { "| " } else { "" };
                format!("{reader}: {bar}{maker}")
            });
        }
    }

    /// A job that makes `path` and may run at the same time as `reader`.
    fn racing_maker(&mut self, reader: Target, path: &Path) -> Option<(Target, Race)> {
        let rules = self.rules.get(path).map_or(&[][..], Vec::as_slice);
        let writers = self.writers.get(path);
        let mut makers: Vec<Target> = writers.into_iter().flatten().chain(rules).copied().collect();
        if makers.is_empty() {
            return None;
        }
        // Two writers of one file have been named already, and whoever waits for one has done its part.
        if self.contested.contains(path)
            && makers.iter().any(|&maker| self.makes.race(reader, maker).is_none())
        {
            return None;
        }
        // Where several makes have a rule for one file, it is enough to wait for one of them.
        if rules.iter().any(|&rule| self.makes.race(reader, rule).is_none()) {
            makers.retain(|maker| !rules.contains(maker));
        }
        if self.is_directory(path) {
            // The tracer cannot tell a job that needs a directory from one that would have made it.
            let is_for_directories = |maker: &Target| {
                self.jobs
                    .get(maker)
                    .is_some_and(|job| job.with(&[How::Written]).all(|path| self.is_directory(path)))
            };
            let is_provided = self.jobs[&reader].makes_directories || makers.contains(&reader);
            makers.retain(|maker| !is_provided && (rules.contains(maker) || is_for_directories(maker)));
            if makers.iter().any(|&maker| self.makes.race(reader, maker).is_none()) {
                return None;
            }
        }
        makers.into_iter().find_map(|maker| Some((maker, self.makes.race(reader, maker)?)))
    }

    fn find_undeclared(&mut self) {
        for (&spot, job) in self.jobs.iter().filter(|(_, job)| !job.lists_its_reads) {
            let is_news = |path: &&Path| !self.told.contains(&(spot, *path)) && !self.writes(spot, path);
            let mut paths: BTreeSet<&Path> = job.with(&[How::Read]).filter(is_news).collect();
            let mut open = VecDeque::from([spot]);
            let mut met = HashSet::new();
            while let Some(source) = open.pop_front().filter(|_| !paths.is_empty()) {
                let step = self.makes.step(source);
                let files = self.files.get(&source).map_or(&[][..], Vec::as_slice);
                let made = self.jobs.get(&source).into_iter().flat_map(|job| job.with(&[How::Written]));
                for path in files.iter().map(PathBuf::as_path).chain(made) {
                    paths.remove(path);
                }
                if step.is_always_made || files.iter().all(|file| likely_status(file).is_none()) {
                    paths.clear();
                }
                // The rule for a source may be another make's.
                let rules = files.iter().filter_map(|file| self.rules.get(file)).flatten().copied();
                let sources = step.sources.iter().flatten().map(|&step| Target { step, ..source });
                open.extend(sources.chain(rules).filter(|&next| met.insert(next)));
            }
            if !paths.is_empty() {
                let dir = &self.makes.phases[spot.phase].outline.dir;
                let dir = dir.canonicalize().unwrap_or_else(|_| dir.clone());
                let names: Vec<String> =
                    paths.iter().map(|path| relative(path, &dir).display().to_string()).collect();
                let line = format!("{}: {}", self.makes.step(spot).name.display(), names.join(" "));
                self.findings.lines.extend([
                    format!("note: {} reads files that are not among its sources, so editing them remakes nothing", self.target(spot)),
                    format!("  add at {}:  {line}", self.place(spot)),
                ]);
            }
        }
    }

    fn is_directory(&self, path: &Path) -> bool {
        self.directories.contains(path) || is_directory(path)
    }

    fn some_of(&self, paths: &[&Path]) -> String {
        let mut names: Vec<String> = paths.iter().take(MOST_NAMED).map(|path| self.file(path)).collect();
        names.extend((paths.len() > MOST_NAMED).then(|| format!("and {} more", paths.len() - MOST_NAMED)));
        names.join(", ")
    }

    fn writes(&self, spot: Target, path: &Path) -> bool {
        self.writers.get(path).is_some_and(|writers| writers.contains(&spot))
    }

    /// `line` is given the two targets, and whether their makefile can have order-only sources.
    fn report_race(&mut self, what: &str, race: Race, line: impl Fn(&str, &str, bool) -> String) {
        let name = |spot| self.makes.step(spot).name.to_string_lossy();
        let advice = match race {
            Race::Between(one, other) => {
                let has_order_only = self.makes.phases[one.phase].outline.has_order_only;
                format!("add at {}:  {}", self.place(one), line(&name(one), &name(other), has_order_only))
            }
            Race::Within(parent) => {
                format!("at {}, run the makes of `{}' one after the other", self.place(parent), name(parent))
            }
        };
        self.findings
            .lines
            .extend([format!("{what}, and nothing puts them in order"), format!("  {advice}")]);
        self.findings.races += 1;
    }

    fn file(&self, path: &Path) -> String {
        path.strip_prefix(&self.top).unwrap_or(path).display().to_string()
    }

    fn target(&self, spot: Target) -> String {
        let name = self.makes.step(spot).name.display();
        let dir = self.file(&self.makes.phases[spot.phase].outline.dir);
        if dir.is_empty() { format!("`{name}'") } else { format!("`{name}' in {dir}") }
    }

    fn place(&self, spot: Target) -> String {
        let step = self.makes.step(spot);
        match (self.file(&step.makefile), step.line) {
            (file, 0) => format!("the end of {file}"),
            (file, line) => format!("{file}:{line}"),
        }
    }
}

/// How a makefile in `dir` names `path`.
fn relative(path: &Path, dir: &Path) -> PathBuf {
    let ups =
        dir.ancestors().enumerate().find_map(|(ups, above)| Some((ups, path.strip_prefix(above).ok()?)));
    ups.map_or_else(
        || path.to_owned(),
        |(ups, rest)| std::iter::repeat_n(Path::new(".."), ups).chain([rest]).collect(),
    )
}
