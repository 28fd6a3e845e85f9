//! `ferryctl cache`: showing, trimming and verifying a cache of results.

use std::io::Write;

use clap::{Args, ValueEnum};
use ferry_build::cause;
use ferry_remote::{CacheDir, Census, Misses, in_units};

use super::outcome::{Outcome, exit_code};
use crate::pool::DEFAULT_CACHE_BYTES;
use crate::settings::Settings;

#[derive(Clone, Copy, ValueEnum)]
enum Action {
    /// Say what the cache holds, and why jobs last missed it
    Show,
    /// Remove what was used longest ago, down to --cache-size; 0 empties it
    Trim,
    /// Read it all, and remove what is damaged; fails if anything was
    Verify,
}

#[derive(Args)]
pub struct Cache {
    #[arg(default_value = "show")]
    action: Action,
}

impl Cache {
    pub fn run(self, settings: &Settings, out: &mut dyn Write) -> Outcome {
        let (dir, _server) =
            crate::pool::cache_place(settings)?.ok_or("no cache is configured; give --cache DIR")?;
        let limit = settings.cache_size.unwrap_or(DEFAULT_CACHE_BYTES);
        let cache = CacheDir::existing(&dir, limit).ok_or_else(|| {
            format!("there is no cache in {}; `ferry --cache DIR` makes one", dir.display())
        })?;
        let damaged = if let Action::Verify = self.action { cache.verify() } else { Vec::new() };
        for path in &damaged {
            writeln!(out, "damaged, and removed: {}", path.display())?;
        }
        let Census { results, files, bytes, oldest } = match self.action {
            Action::Trim => cache
                .trim(limit)
                .map_err(|error| format!("cannot trim {}: {}", dir.display(), cause(&error)))?,
            Action::Show | Action::Verify => cache.census(),
        };
        writeln!(out, "cache    {}\nresults  {results}\nfiles    {files}", dir.display())?;
        writeln!(out, "size     {} of {}", in_units(bytes), in_units(limit))?;
        if let Some(idle) = oldest.and_then(|oldest| oldest.elapsed().ok()) {
            writeln!(out, "oldest   last used {:.1} days ago", idle.as_secs_f64() / 86_400.0)?;
        }
        let causes = Misses::load(&cache).commonest_first();
        if !causes.is_empty() && matches!(self.action, Action::Show) {
            writeln!(out, "misses   in your last build that had any:")?;
            for (count, cause) in causes {
                writeln!(out, "{count:>7}  {cause}")?;
            }
        }
        Ok(exit_code(damaged.is_empty()))
    }
}
