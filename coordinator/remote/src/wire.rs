//! What a coordinator tells each worker about itself.

use ferry_proto::{self as proto, machine};
use rustix::process::{Resource, getegid, geteuid, getgroups, getrlimit};

pub fn hello() -> proto::Hello {
    let uname = rustix::system::uname();
    #[cfg(target_os = "linux")]
    let domain = uname.domainname();
    #[cfg(not(target_os = "linux"))]
    let domain = c"";
    let fields =
        [uname.sysname(), uname.nodename(), uname.release(), uname.version(), uname.machine(), domain];
    let limit = |resource| getrlimit(resource).current.unwrap_or(u64::MAX);
    let account = proto::Account {
        uid: geteuid().as_raw(),
        gid: getegid().as_raw(),
        groups: getgroups().unwrap_or_default().iter().map(|group| group.as_raw()).collect(),
        uname: fields.iter().map(|field| field.to_bytes().to_vec()).collect(),
        open_files: limit(Resource::Nofile),
        stack: limit(Resource::Stack),
        cores: machine::cores(),
        machine: machine::files(),
    };
    let version = proto::VERSION.to_owned();
    let platform = machine::platform();
    let cpu = machine::cpu();
    proto::Hello {
        protocol: proto::PROTOCOL,
        version,
        platform,
        cpu,
        account: Some(account),
        revision: proto::REVISION,
    }
}
