//! `ferryctl init`, `issue` and `revoke`.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::builder::TypedValueParser;
use clap::{Args, ValueEnum};
use ferry_tls::{Authority, DEFAULT_DAYS, Role};

use super::outcome::Outcome;
use crate::options::values;

#[derive(Args)]
pub struct Init {
    /// A directory that holds no authority yet
    dir: PathBuf,
    #[command(flatten)]
    lifetime: Lifetime,
}

#[derive(Args)]
pub struct Issue {
    /// The directory that `ferryctl init` made
    dir: PathBuf,
    /// Who it is for; workers log this name, and keep each name's files apart
    name: String,
    /// What the identity may do
    #[arg(long, default_value = "client", conflicts_with = "renew")]
    role: RoleName,
    /// Where to write it [default: DIR/NAME]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Give an existing identity a new certificate, and keep its key and role
    #[arg(long)]
    renew: bool,
    #[command(flatten)]
    lifetime: Lifetime,
}

#[derive(Args)]
pub struct Revoke {
    /// The directory that `ferryctl init` made
    dir: PathBuf,
    /// The name that it was issued under, or the serial number of one certificate
    name: String,
}

#[derive(Args)]
struct Lifetime {
    /// How long an identity lasts
    #[arg(long, value_name = "N", default_value_t = DEFAULT_DAYS)]
    #[arg(value_parser = values::count(1..=3650).map(|days| days as u16))]
    days: u16,
}

#[derive(Clone, Copy, ValueEnum)]
enum RoleName {
    /// Run jobs on workers
    Client,
    /// Take jobs, at any address
    Worker,
}

impl Init {
    pub fn run(self, out: &mut dyn Write) -> Outcome {
        Authority::init(&self.dir, self.lifetime.days)?;
        let [authority, worker, client] = ["ca", "worker", "client"].map(|name| self.dir.join(name));
        let [authority, worker, client] = [authority.display(), worker.display(), client.display()];
        writeln!(out, "{authority}      the authority: keep it private, and off the workers")?;
        writeln!(out, "{worker}  copy to each worker, and run: ferry-worker --tls {worker}")?;
        writeln!(out, "{client}  build with: ferry --tls {client} --workers HOST")?;
        Ok(ExitCode::SUCCESS)
    }
}

impl Issue {
    pub fn run(self, out: &mut dyn Write) -> Outcome {
        let authority = Authority::open(&self.dir)?;
        let dir = self.out.unwrap_or_else(|| self.dir.join(&self.name));
        let days = self.lifetime.days;
        let identity = match (self.renew, self.role) {
            (true, _) => authority.renew(&self.name, days, &dir)?,
            (false, RoleName::Client) => authority.issue(&self.name, Role::Client, days, &dir)?,
            (false, RoleName::Worker) => authority.issue(&self.name, Role::Worker, days, &dir)?,
        };
        writeln!(out, "{}: {identity}", dir.display())?;
        Ok(ExitCode::SUCCESS)
    }
}

impl Revoke {
    pub fn run(self, out: &mut dyn Write) -> Outcome {
        let revocation = Authority::open(&self.dir)?.revoke(&self.name)?;
        let plural = if revocation.certificates == 1 { "" } else { "s" };
        writeln!(out, "revoked {} ({} certificate{plural})", self.name, revocation.certificates)?;
        for dir in &revocation.updated {
            writeln!(out, "updated {}", dir.join("ca.crl").display())?;
        }
        let list = revocation.list.display();
        writeln!(out, "copy {list} into the --tls directory on every other machine; none needs a restart")?;
        Ok(ExitCode::SUCCESS)
    }
}
