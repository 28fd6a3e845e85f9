//! The Kubernetes client that ferry starts for `k8s://` workers. No other program may link it: each start would pay.

fn main() -> std::process::ExitCode {
    ferry_kube::main()
}
