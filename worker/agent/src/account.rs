//! Who and where a job is told that it is, from what its coordinator has said.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use ferry_proto::{self as proto, machine};
use ferry_sandbox::{Account, Script};

/// Programs size tables by these and index them by the core that they run on, so another machine's would be unsafe.
const OF_THIS_MACHINE: [&str; 2] = ["/sys/devices/system/cpu/possible", "/sys/devices/system/cpu/present"];
/// More than Linux can be built for.
const MOST_CORES: u32 = 1 << 16;

/// None if the hello is malformed. `cpu` is this machine's.
pub fn of(hello: &proto::Hello, cpu: &str) -> Option<Account> {
    let proto::Account { uid, gid, groups, uname, open_files, stack, cores, machine } =
        hello.account.clone()?;
    let ours = machine::files();
    let files = match hello.revision {
        0 => ours,
        _ => machine
            .into_iter()
            .filter(|file| !OF_THIS_MACHINE.contains(&&*file.path) || ours.contains(file))
            .collect(),
    };
    Some(Account {
        uid,
        gid,
        groups,
        uname: uname.try_into().ok()?,
        open_files,
        stack,
        like_cpu: !cpu.is_empty() && hello.cpu == cpu,
        cores: Some(cores).filter(|&cores| (1..=MOST_CORES).contains(&cores) && cores != machine::cores()),
        machine: files.into_iter().map(|file| (file.path, file.text)).collect::<HashMap<_, _>>(),
    })
}

pub fn script(start: proto::Start, account: Arc<Account>, client: [u8; 32], output: [OwnedFd; 2]) -> Script {
    let descriptors = descriptors(&start);
    let proto::Start { argv, env, dir, umask, terminal: has_terminal, loopback: has_loopback, .. } = start;
    let [stdout, stderr] = output;
    Script { argv, env, dir, umask, descriptors, has_terminal, has_loopback, account, client, stdout, stderr }
}

/// The descriptors that send a job home if it uses them. A result that may be used again must not have read its
/// standard input even if that is empty now, since it need not be the next time.
fn descriptors(start: &proto::Start) -> Vec<u32> {
    let mut descriptors = start.descriptors.clone();
    if start.wants_conduct || start.env.iter().any(|word| word == proto::INPUT_MARK) {
        descriptors.push(0);
    }
    descriptors.sort_unstable();
    descriptors.dedup();
    descriptors
}
