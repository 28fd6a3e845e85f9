//! Makes `ferry` and `ferryctl` start quickly: a recursive build starts the one thousands of times, and another
//! tool's build the other.

fn main() {
    println!("cargo::rerun-if-changed=start.ld");
    let setting = |name| std::env::var(name).unwrap_or_default();
    let is_static = setting("CARGO_CFG_TARGET_FEATURE").contains("crt-static");
    if setting("TARGET") != "x86_64-unknown-linux-gnu" {
        return;
    }
    // `start.ld` needs lld, which rustup's toolchains use: GNU ld takes minutes over it, and mold cannot read it.
    let links_with_lld = !setting("RUSTUP_TOOLCHAIN").is_empty()
        && setting("RUSTC_LINKER").is_empty()
        && !setting("CARGO_ENCODED_RUSTFLAGS").contains("link");
    for program in ["ferry", "ferryctl"] {
        // Relocating the network code, which most runs never use, and loading the shared unwinder take
        // about a quarter of an idle run. `ferry-worker`, which listens, stays position-independent.
        println!("cargo::rustc-link-arg-bin={program}=-no-pie");
        // `-no-pie` cancels all of rustc's `-static-pie`.
        let unwinder =
            if is_static { "-static" } else { "-Wl,--whole-archive,-l:libgcc_eh.a,--no-whole-archive" };
        println!("cargo::rustc-link-arg-bin={program}={unwinder}");
        // Start-up runs a twentieth of the code. Left scattered, that maps most of the program, page by page.
        if links_with_lld && setting("PROFILE") == "release" {
            println!("cargo::rustc-link-arg-bin={program}=-T{}/start.ld", setting("CARGO_MANIFEST_DIR"));
        }
    }
}
