//! Workers that ferry starts itself: embedded ones, and those behind `ssh`.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};

use crate::cluster::{Cluster, PAUSE, is_root, wait_until_gone};
use crate::support::{Tree, has_program};

fn children(pid: u32) -> Vec<String> {
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let lists =
        threads.filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("children")).ok());
    lists.collect::<String>().split_whitespace().map(str::to_owned).collect()
}

#[test]
fn embedded_workers_need_no_identity_and_leave_no_process_however_ferry_ends() {
    for ending in ["CONT", "INT", "KILL"] {
        let mut cluster = Cluster::empty();
        cluster.addresses = vec!["embedded:2".to_owned()];
        let tree = Tree::with_makefile(format!("all:\n\t@{PAUSE}\n"));
        let mut build = tree.spawn(cluster.command(&tree, &[]).env_remove("FERRY_TLS"));
        let (job, workers) = (build.wait_for("paused"), children(build.pid()));
        assert_eq!(workers.len(), 2);
        if ending == "CONT" {
            crate::cluster::resume(&job);
            build.finish().succeeds();
            assert!(cluster.job("all")["worker"].as_str().unwrap().starts_with("embedded-"));
            assert!(workers.iter().all(|pid| !std::path::Path::new("/proc").join(pid).exists()));
        } else {
            build.signal(ending);
        }
        workers.iter().chain([&job]).for_each(wait_until_gone);
    }
}

struct Sshd(Child);

impl Drop for Sshd {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn an_ssh_login_is_all_that_a_host_needs() {
    if !(is_root() && has_program("ssh") && has_program("sshd")) {
        return;
    }
    let (mut cluster, host) = (Cluster::empty(), Tree::empty());
    let (dir, port) = (
        host.root().display(),
        std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port(),
    );
    host.shell(
        "mkdir -p /run/sshd; for key in host user other; do ssh-keygen -q -t ed25519 -N '' -f $key; done",
    )
    .succeeds();
    host.write("sshd_config", format!(
        "ListenAddress 127.0.0.1:{port}\nHostKey {dir}/host\nAuthorizedKeysFile {dir}/user.pub\nStrictModes no\n\
         PidFile none\nUsePAM yes\nSetEnv XDG_CACHE_HOME={dir}/cache PATH=/usr/bin:/bin HOME={dir}\n"
    ));
    let mut sshd = Sshd(
        host.program("/usr/sbin/sshd", &["-D", "-e", "-f", "sshd_config"])
            .stderr(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let mut log = BufReader::new(sshd.0.stderr.take().unwrap()).lines();
    assert!(log.any(|line| line.unwrap().contains("Server listening")));
    cluster.addresses = vec![format!("ssh://127.0.0.1:{port}")];
    let ssh = |key| {
        format!(
            "ssh -F none -i {dir}/{key} -oIdentitiesOnly=yes -oStrictHostKeyChecking=no -oUserKnownHostsFile=/dev/null"
        )
    };
    let tree = Tree::with_makefile("all:\n\t@echo far\n");
    let sent = || host.shell("ls -i cache/ferry/programs").succeeds().stdout.clone();

    cluster.make(&tree, &["-j1", "--ssh", &ssh("user")]).succeeds_printing("far\n");
    assert_eq!(cluster.job("all")["worker"], cluster.addresses[0]);
    let first = sent();
    cluster.make(&tree, &["-j1", "--ssh", &ssh("user")]).succeeds_printing("far\n");
    cluster.assert_all_remote();
    assert_eq!((first.lines().count(), sent()), (1, first.clone()), "the program is sent once");
    // Each of these alone would stop a worker.
    host.write(
        "login_config",
        format!(
            "RemoteCommand tmux\nRequestTTY force\nPermitLocalCommand yes\nLocalCommand echo ferry: ready\n\
         ExitOnForwardFailure yes\nLocalForward 127.0.0.1:{port} 127.0.0.1:{port}\n\
         SessionType none\nStdinNull yes\nForkAfterAuthentication yes\n"
        ),
    );
    let for_logins = ssh("user").replace("-F none", &format!("-F {dir}/login_config"));
    cluster.make(&tree, &["-j1", "--ssh", &for_logins]).succeeds_printing("far\n");
    cluster.assert_all_remote();
    host.write_executable(
        "old-ssh",
        "#!/bin/sh\ncase $* in *StdinNull*) echo 'Bad configuration option: stdinnull' >&2; exit 255; esac\nexec \"$@\"\n",
    );
    cluster
        .make(&tree, &["-j1", "--ssh", &format!("{dir}/old-ssh {}", ssh("user"))])
        .succeeds_printing("far\n");
    cluster.assert_all_remote();
    cluster
        .make(&tree, &["--ssh", &ssh("other")])
        .fails()
        .complains_of("Permission denied")
        .complains_of("must log in");
}
