//! Generates the protocol's types, with no need of `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=ferry.proto");
    let descriptors = protox::compile(["ferry.proto"], ["."])?;
    let has_service = cfg!(feature = "transport");
    tonic_prost_build::configure()
        .build_client(has_service)
        .build_server(has_service)
        .bytes(".ferry.v1.Chunk.data")
        .compile_fds(descriptors)?;
    Ok(())
}
