//! The timeline as one page that needs no other file. The tables are plain markup; a script draws the chart.

use std::collections::BTreeMap;
use std::path::Path;

use foldhash::HashSet;
use serde_json::json;

use super::chart::Chart;
use super::entry::{AHEAD, Entry, WASTED};
use super::tracks::Kind;

const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");
/// How many targets are named beside a reason for staying at home.
const MOST_EXAMPLES: usize = 5;
/// Less than this many seconds is shown as none.
const LEAST_TIME: f64 = 0.00005;

fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '<' | '>' | '&' | '"' | '\'' => escaped += &format!("&#{};", character as u32),
            _ if character.is_control() => escaped.extend(character.escape_default()),
            _ => escaped.push(character),
        }
    }
    escaped
}

fn duration(seconds: f64) -> String {
    match seconds {
        ..LEAST_TIME => "–".to_owned(),
        ..0.01 => format!("{:.1} ms", seconds * 1e3),
        ..1.0 => format!("{:.0} ms", seconds * 1e3),
        ..100.0 => format!("{seconds:.2} s"),
        _ => format!("{seconds:.0} s"),
    }
}

/// A heading that starts with `#` is that of a column of numbers. The cells are markup.
fn table(headings: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let row = |tag: &str, cells: Vec<String>| {
        let cell = |(heading, cell): (&&str, String)| {
            format!("<{tag}{}>{cell}</{tag}>", if heading.starts_with('#') { " class=number" } else { "" })
        };
        format!("<tr>{}</tr>\n", headings.iter().zip(cells).map(cell).collect::<String>())
    };
    let head = row("th", headings.iter().map(|heading| heading.trim_start_matches('#').to_owned()).collect());
    format!("<table>\n{head}{}</table>", rows.map(|cells| row("td", cells)).collect::<String>())
}

struct Page<'a> {
    chart: &'a Chart,
    /// The deepest directory that holds every job's.
    top: &'a Path,
    /// The jobs that ran sub-makes.
    parents: HashSet<usize>,
}

pub(super) fn render(chart: &Chart) -> String {
    let common = |top, dir| Path::ancestors(top).find(|top| Path::starts_with(dir, top)).unwrap_or(top);
    let top = chart.jobs.iter().map(|job| Path::new(&job.dir)).reduce(common).unwrap_or(Path::new(""));
    let of_parents = chart.tracks.iter().filter(|track| track.kind == Kind::SubMakes);
    let parents = of_parents.flat_map(|track| &track.jobs).map(|&(job, _)| job).collect();
    let page = Page { chart, top, parents };
    let title = escape(format!("Build timeline {}", top.display()).trim_end());
    let body = if chart.jobs.is_empty() { "<p>No job ran.</p>".to_owned() } else { page.body() };
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'">
<title>{title}</title>
<style>
{STYLE}</style>
<h1>{title}</h1>
{body}
</html>
"#
    )
}

impl Page<'_> {
    fn body(&self) -> String {
        let figures = self.figures();
        let critical = self.critical_path();
        let at_home = self.at_home();
        let data = self.data();
        format!(
            r#"<dl>{figures}</dl>
<div id="tools">
<span class="key queue">queued</span><span class="key transfer">transfer</span><span class="key run">run</span>
<span class="key critical">critical path</span><span class="key cache">cache hit</span><span class="key failed">failed</span>
<span class="key wasted">wasted</span>
<span class="hint">Drag to zoom in, double-click to zoom out</span>
<input id="find" type="search" placeholder="Find a target" aria-label="Find a target">
</div>
<canvas id="chart" role="img" aria-label="Each job on the track of its slot, by time"></canvas>
<div id="tip" hidden></div>
<h2>Critical path</h2>
<p>The longest chain of jobs that had to follow one another. More slots cannot shorten it.</p>
{critical}
<h2>Why jobs stayed at home</h2>
{at_home}
<script id="data" type="application/json">{data}</script>
<script>
{SCRIPT}</script>"#
        )
    }

    /// The target, after its directory where that is not the top.
    fn name(&self, job: &Entry) -> String {
        let dir = Path::new(&job.dir).strip_prefix(self.top).unwrap_or(Path::new(""));
        dir.join(&job.target).to_string_lossy().into_owned()
    }

    fn figures(&self) -> String {
        let Chart { jobs, length, critical, .. } = self.chart;
        let count = |ran: &str| jobs.iter().filter(|job| job.ran == ran).count();
        let leaves =
            jobs.iter().enumerate().filter(|(index, job)| !self.parents.contains(index) && job.ran != WASTED);
        let wasted = jobs.iter().filter(|job| job.ran == WASTED).map(|job| job.run).sum();
        let (run, transfer) =
            leaves.fold((0.0, 0.0), |(run, transfer), (_, job)| (run + job.run, transfer + job.transfer()));
        let failed = jobs.iter().filter(|job| job.status != 0).count();
        let times = [
            ("whole build", *length),
            ("critical path", critical.length),
            ("all runs", run),
            ("all transfers", transfer),
            ("wasted runs", wasted),
        ];
        let counts = [
            ("jobs here", count("local")),
            ("on workers", count("remote")),
            ("cache hits", count("cache")),
            ("ran ahead and used", count(AHEAD)),
            ("ran ahead and wasted", count(WASTED)),
            ("failed", failed),
        ];
        let times = times
            .into_iter()
            .filter(|(_, time)| *time >= LEAST_TIME)
            .map(|(name, time)| (name, duration(time)));
        let counts =
            counts.into_iter().filter(|(_, count)| *count > 0).map(|(name, count)| (name, count.to_string()));
        times
            .chain(counts)
            .map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>"))
            .collect()
    }

    fn critical_path(&self) -> String {
        let rows = self.chart.critical.steps.iter().map(|step| {
            let job = &self.chart.jobs[step.job];
            let own = self.chart.critical.own[step.job];
            let name =
                format!("<code style=\"margin-left: {}em\">{}</code>", step.depth, escape(&self.name(job)));
            let (place, run) = match self.parents.contains(&step.job) {
                true => ("sub-make".to_owned(), own),
                false => (escape(job.place()), job.run),
            };
            let share = format!("{:.0}%", 100.0 * own / self.chart.critical.length.max(f64::MIN_POSITIVE));
            let times = [job.start, job.queued(), job.transfer(), run].map(duration);
            [name, place].into_iter().chain(times).chain([share]).collect()
        });
        table(&["Target", "Where", "#Start", "#Queued", "#Transfer", "#Run", "#Share"], rows)
    }

    fn at_home(&self) -> String {
        let mut by_reason = BTreeMap::<&str, Vec<(&Entry, f64)>>::new();
        for (job, &own) in self.chart.jobs.iter().zip(&self.chart.critical.own) {
            if let Some(reason) = &job.reason {
                by_reason.entry(reason).or_default().push((job, own));
            }
        }
        if by_reason.is_empty() {
            return "<p>None did.</p>".to_owned();
        }
        let total = |jobs: &[(&Entry, f64)]| jobs.iter().map(|(_, own)| own).sum::<f64>();
        let mut reasons = Vec::from_iter(by_reason);
        reasons.sort_by(|one, other| total(&other.1).total_cmp(&total(&one.1)));
        let rows = reasons.into_iter().map(|(reason, mut jobs)| {
            jobs.sort_by(|one, other| other.1.total_cmp(&one.1));
            let named = jobs
                .iter()
                .take(MOST_EXAMPLES)
                .map(|(job, _)| format!("<code>{}</code>", escape(&self.name(job))));
            let more =
                (jobs.len() > MOST_EXAMPLES).then(|| format!("and {} more", jobs.len() - MOST_EXAMPLES));
            let targets = named.chain(more).collect::<Vec<_>>().join(", ");
            vec![escape(reason), jobs.len().to_string(), duration(total(&jobs)), targets]
        });
        table(&["Reason", "#Jobs", "#Time", "Targets, longest first"], rows)
    }

    fn data(&self) -> String {
        let round = |seconds: f64| (seconds * 1e6).round() / 1e6;
        let jobs = self.chart.jobs.iter().enumerate().map(|(index, job)| {
            json!({
                "name": self.name(job), "place": job.place(), "ran": job.ran, "reason": job.reason,
                "status": job.status, "attempts": job.attempts, "parent": self.parents.contains(&index),
                "ready": round(job.ready), "start": round(job.start), "run": round(job.run), "end": round(job.end),
            })
        });
        let tracks = self.chart.tracks.iter().map(|track| {
            let jobs: Vec<_> = track.jobs.iter().map(|&(job, from)| (job, round(from))).collect();
            json!({"place": track.place, "number": track.number, "jobs": jobs})
        });
        let data = json!({
            "length": self.chart.length,
            "jobs": Vec::from_iter(jobs),
            "tracks": Vec::from_iter(tracks),
            "critical": Vec::from_iter(self.chart.critical.steps.iter().map(|step| step.job)),
            "queue": Vec::from_iter(self.chart.queue_lengths().into_iter().map(|(time, jobs)| (round(time), jobs))),
        });
        // Without a `<`, no name can end the element or open a comment in it.
        data.to_string().replace('<', "\\u003c")
    }
}
