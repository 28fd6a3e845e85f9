//! Generates the protocol's types, with no need of `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=ferry.proto");
    let descriptors = protox::compile(["ferry.proto"], ["."])?;
    tonic_prost_build::configure().bytes(".ferry.v1.Chunk.data").compile_fds(descriptors)?;
    Ok(())
}
