//! The kinds of value that options take. An error is what was wanted, in words that follow "takes".

use std::ffi::OsString;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use bstr::ByteSlice;
use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Arg, ArgAction};
use ferry_remote::COLON_IN_PATH;

const BOOL: &str = "BOOL";

/// Makes a plain flag a switch, which can also be turned off: `--audit=false`. A hidden flag stays as it is.
pub fn as_switch(arg: Arg) -> Arg {
    if !matches!(arg.get_action(), ArgAction::SetTrue) || arg.is_hide_set() {
        return arg;
    }
    let arg = arg.action(ArgAction::Set).num_args(0..=1).require_equals(true).value_name(BOOL);
    arg.default_value("false").default_missing_value("true").hide_default_value(true).value_parser(boolean)
}

pub fn is_switch(arg: &Arg) -> bool {
    arg.get_value_names().is_some_and(|names| names == [BOOL])
}

pub fn boolean(text: &str) -> Result<bool, &'static str> {
    match text.to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("true or false"),
    }
}

pub fn count(range: RangeInclusive<u32>) -> impl TypedValueParser<Value = u32> {
    move |text: &str| {
        text.parse().ok().filter(|count| range.contains(count)).ok_or_else(|| match *range.end() {
            u32::MAX => format!("a whole number from {} up", range.start()),
            end => format!("a whole number from {} to {end}", range.start()),
        })
    }
}

pub fn cores(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|cores: &f64| cores.is_finite()).ok_or("a number of cores, as in 0.5")
}

/// Bytes, or a number with K, M, G or T for a power of 1024. `i` and `B` may follow, as ferry prints them.
pub fn size(text: &str) -> Result<u64, &'static str> {
    let number = text.trim_end_matches(|letter: char| letter.is_ascii_alphabetic() || letter == ' ');
    let unit = text[number.len()..].trim().to_uppercase();
    let unit = unit.strip_suffix('B').unwrap_or(&unit);
    let unit = unit.strip_suffix('I').filter(|unit| !unit.is_empty()).unwrap_or(unit);
    let power = ["", "K", "M", "G", "T"].iter().position(|known| *known == unit);
    let bytes =
        number.parse::<f64>().ok().zip(power).map(|(number, power)| number * 1024f64.powi(power as i32));
    let bytes = bytes.filter(|bytes| (0.0..u64::MAX as f64).contains(bytes));
    bytes.map(|bytes| bytes as u64).ok_or("a size, as in 500M or 1.5G")
}

/// The name of a variable. A list with another separator than the comma would match nothing, unnoticed.
pub fn variable_name(text: &str) -> Result<String, &'static str> {
    let name = Some(text.trim()).filter(|name| !name.is_empty() && !name.contains([':', ';', '=', ' ']));
    name.map(str::to_owned).ok_or("names of variables, with commas between them")
}

/// An absolute path, which means the same after `-C` and in a sub-make.
pub fn path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().map(anchored)
}

/// One of a list with colons between its paths.
pub fn listed_path() -> impl TypedValueParser<Value = PathBuf> {
    let with_colons =
        |path: PathBuf| OsString::from_vec(path.as_os_str().as_bytes().replace([COLON_IN_PATH], ":"));
    PathBufValueParser::new().map(move |path| anchored(with_colons(path).into()))
}

/// No shell expands the `~` of a configuration file, or of `--cache=~/dir`.
pub fn anchored(path: PathBuf) -> PathBuf {
    let home = std::env::var_os("HOME").filter(|home| !home.is_empty()).map(PathBuf::from);
    let path = path.strip_prefix("~").ok().zip(home).map(|(rest, home)| home.join(rest)).unwrap_or(path);
    std::path::absolute(&path).unwrap_or(path)
}

/// `HOST:PORT` to listen on, of which either may be left out. The host then stays empty.
pub fn listening(usual_port: u16) -> impl TypedValueParser<Value = String> {
    move |text: &str| {
        let bare = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
        if let Ok(host) = bare.parse::<IpAddr>() {
            return Ok(SocketAddr::new(host, usual_port).to_string());
        }
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) => (host, port.parse()),
            None if text.bytes().all(|byte| byte.is_ascii_digit()) => ("", text.parse()),
            None => (text, Ok(usual_port)),
        };
        port.map(|port: u16| format!("{host}:{port}")).map_err(|_| "HOST:PORT, or one of the two")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_and_ferry_write_them() {
        let sizes =
            ["0", "12", "2k", "500M", "1.5G", "16Gi", "5.0 GiB", "1TB"].map(|text| size(text).unwrap());
        assert_eq!(sizes, [0, 12, 2048, 500 << 20, 3 << 29, 16 << 30, 5 << 30, 1 << 40]);
        for bad in ["", "G", "-1", "5X", "5i", "1e30", "99999999T", "inf", "NaN", "1,5G"] {
            assert!(size(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn an_address_to_listen_on_may_lack_its_host_or_its_port() {
        let read = |text: &str| listening(7).parse_ref(&clap::Command::new("x"), None, text.as_ref()).ok();
        let read_all =
            ["80", ":80", "localhost", "10.0.0.1", "::", "[::1]", "[::1]:80"].map(read).map(Option::unwrap);
        assert_eq!(read_all, [":80", ":80", "localhost:7", "10.0.0.1:7", "[::]:7", "[::1]:7", "[::1]:80"]);
        assert_eq!(["", "host:", "70000"].map(read), [None, None, None]);
    }
}
