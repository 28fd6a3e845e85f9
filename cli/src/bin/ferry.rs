//! The make.
#![cfg_attr(all(target_os = "linux", target_env = "gnu"), no_main)]

ferry_make::start_as!(ferry_make::roles::ferry);
