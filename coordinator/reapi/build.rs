//! Generates the API's messages, with no need of `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=api.proto");
    tonic_prost_build::configure().bytes(".").compile_fds(protox::compile(["api.proto"], ["."])?)?;
    Ok(())
}
