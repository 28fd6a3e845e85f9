//! `ferryctl`, against real workers.

use serde_json::Value;

use crate::cluster::Cluster;
use crate::support::Run;

/// Nothing listens on this port of loopback.
const NOBODY: &str = "127.0.0.1:1";

fn ferryctl(cluster: &Cluster, words: &str) -> Run {
    let words: Vec<_> = words.split(' ').collect();
    let mut command = cluster.files.program(env!("CARGO_BIN_EXE_ferryctl"), &words);
    command.env("FERRY_WORKERS", cluster.addresses.join(",")).env("FERRY_TLS", "tls/client");
    cluster.files.run(command.env("XDG_CACHE_HOME", cluster.files.path("cache")))
}

#[test]
fn status_shows_each_worker_and_fails_for_one_out_of_reach() {
    let mut cluster = Cluster::empty().with(&["--label", "big", "--slots", "3"]);
    ferryctl(&cluster, "status").succeeds().mentions(&cluster.addresses[0]).mentions("ready  0/3");

    cluster.addresses.push(NOBODY.into());
    let run = ferryctl(&cluster, "status --json");
    let workers: Vec<Value> = serde_json::from_slice(run.fails().stdout.as_ref()).unwrap();
    let [absent, present] = &workers[..] else { panic!("{workers:#?}") };
    assert!(absent["state"] == "unreachable" && absent["reason"].as_str().unwrap().contains("refused"));
    assert!(present["state"] == "ready" && present["slots"] == 3 && present["labels"][0] == "big");
}

#[test]
fn doctor_runs_a_real_job_or_names_the_step_that_fails() {
    let cluster = Cluster::of(1);
    ferryctl(&cluster, "doctor").succeeds().mentions(&format!("ran on {}", cluster.addresses[0]));
    ferryctl(&cluster, "doctor --workers embedded:1").succeeds().mentions("ran on embedded-1");
    ferryctl(&cluster, "doctor --workers embedded:1 --reapi-platform x")
        .fails()
        .prints("embedded:1\n  FAIL  job          --reapi-platform: `x` is not name=value\n");
    ferryctl(&cluster, "doctor --tls tls/worker").fails().mentions("FAIL  identity");
    ferryctl(&cluster, &format!("doctor --workers {NOBODY}"))
        .fails()
        .mentions("FAIL  connection   Connection refused; is");
    ferryctl(&cluster, "init other").succeeds();
    ferryctl(&cluster, "doctor --tls other/client").fails().mentions("FAIL  certificate").never_says("job");
}

#[test]
fn an_identity_is_issued_renewed_and_revoked_under_a_running_worker() {
    let cluster = Cluster::of(1);
    ferryctl(&cluster, "init tls").fails().complains_of("never overwritten");
    ferryctl(&cluster, "issue tls laptop --days 3").succeeds();
    ferryctl(&cluster, "doctor --tls tls/laptop").succeeds().mentions("renew it soon");
    ferryctl(&cluster, "issue tls laptop").fails().complains_of("--renew");
    ferryctl(&cluster, "issue tls laptop --renew").succeeds();
    ferryctl(&cluster, "doctor --tls tls/laptop").succeeds().never_says("renew it soon");
    ferryctl(&cluster, "revoke tls lapdog").fails().complains_of("client, laptop, worker");
    ferryctl(&cluster, "revoke tls laptop").succeeds().mentions("2 certificates");
    ferryctl(&cluster, "status --tls tls/laptop").fails().mentions("revoked");
    ferryctl(&cluster, "status").succeeds();
}

#[test]
fn drain_ends_only_a_worker_named_on_the_command_line() {
    let mut cluster = Cluster::of(2);
    ferryctl(&cluster, "drain").fails().complains_of("--workers");
    ferryctl(&cluster, &format!("drain --workers {NOBODY}")).fails().complains_of("cannot drain");
    ferryctl(&cluster, &format!("drain --workers {}", cluster.addresses[0])).succeeds().mentions("draining");
    assert!(cluster.workers[0].wait().success());
    assert!(cluster.workers[1].get("/readyz").contains("200"));
}
