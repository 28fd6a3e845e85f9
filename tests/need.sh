# shellcheck shell=bash
# Installs what a script needs, and only what is missing. Source it from the top of the checkout.

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# need_packages NAME...: Debian packages. On another system, it only says what is wanted.
need_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "no apt-get here, so these or their like must be installed already: $*" >&2
        return
    fi
    local name missing=()
    for name; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$name" 2>/dev/null) = installed* ]] || missing+=("$name")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    echo "installing ${missing[*]}" >&2
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -y -o DPkg::Lock::Timeout=300)
    if ! { as_root "${apt[@]}" update && as_root "${apt[@]}" install --no-install-recommends "${missing[@]}"; } >&2; then
        echo "cannot install them; as root, run: apt-get install ${missing[*]}" >&2
        return 1
    fi
}

# A C compiler, and a Rust as new as Cargo.toml asks for. A missing Rust comes from rustup, into ~/.cargo.
need_rust() {
    need_packages gcc libc6-dev
    local wanted found
    wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    [ ! -d "${CARGO_HOME:-$HOME/.cargo}/bin" ] || PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
    found=$(cargo --version 2>/dev/null | cut -d' ' -f2) || true
    if [ -n "$found" ] && printf '%s\n' "$wanted" "$found" | sort -C -V; then
        return
    fi
    echo "installing Rust $wanted" >&2
    if ! command -v rustup >/dev/null; then
        need_packages ca-certificates curl
        curl --proto '=https' -fsS https://sh.rustup.rs | sh -s -- -y --no-modify-path --default-toolchain none >&2
        PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
    fi
    rustup toolchain install "$wanted" >&2
    export RUSTUP_TOOLCHAIN=$wanted
}

# need_python REQUIREMENT...: PyPI packages, in an environment under target/ that then leads PATH.
need_python() {
    local home=$PWD/target/tools/python
    if [ ! -x "$home/bin/pip" ]; then
        need_packages python3 python3-venv
        python3 -m venv "$home"
    fi
    "$home/bin/pip" install --quiet --disable-pip-version-check "$@" >&2
    PATH=$home/bin:$PATH
}

# GNU make 4.4 and ninja 1.13, which are newer than Debian's. They come from conda-forge, unless the variables name them.
need_recent_tools() {
    local home=$PWD/target/tools/recent
    [ -z "${TEST_GNU_MAKE:-}" ] || [ -z "${TEST_NINJA:-}" ] || return 0
    if [ ! -x "$home/bin/ninja" ]; then
        if ! command -v micromamba >/dev/null; then
            echo "no micromamba here, so set TEST_GNU_MAKE and TEST_NINJA, or their tests are skipped" >&2
            return
        fi
        micromamba create -qy -p "$home" -c conda-forge make=4.4.1 'ninja>=1.13' >&2
    fi
    export TEST_GNU_MAKE=${TEST_GNU_MAKE:-$home/bin/make} TEST_NINJA=${TEST_NINJA:-$home/bin/ninja}
}

# Lets Python find tests/harness, and keeps its litter out of the checkout.
use_harness() {
    export PYTHONPATH=$PWD/tests PYTHONDONTWRITEBYTECODE=1
}
