//! Opens the report and the timeline: afresh in the first process of a build, and to add to in those below it.

use ferry_build::{Resources, cause};
use ferry_report::{Report, Timeline};

use crate::Variable;
use crate::settings::Settings;

/// Names the report that a make above has begun. The level cannot tell: the top make may be of another kind.
pub const REPORT_STARTED: &str = "FERRY_REPORT_STARTED";

/// Gives the variables that all that this process starts must have.
pub fn open(settings: &Settings, resources: &mut Resources) -> Result<Vec<Variable>, String> {
    let mut variables = Vec::new();
    if let Some(file) = &settings.report {
        let is_top = std::env::var_os(REPORT_STARTED).is_none_or(|started| started != file.as_os_str());
        let refuse = |error| format!("cannot write the report {}: {}", file.display(), cause(&error));
        resources.records.report = Some(Report::open(file, is_top).map_err(refuse)?);
        variables.push((REPORT_STARTED.into(), file.as_os_str().as_encoded_bytes().to_vec()));
    }
    if let Some(file) = &settings.timeline {
        let refuse = |error| format!("cannot write the timeline {}: {}", file.display(), cause(&error));
        variables.extend(resources.records.timeline.insert(Timeline::open(file).map_err(refuse)?).variable());
    }
    Ok(variables)
}
