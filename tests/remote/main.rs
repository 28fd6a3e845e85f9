//! `ferry` with workers. They are real processes, but for the mock that says what no real one would.
#![cfg(target_os = "linux")]

#[path = "../support/recent.rs"]
mod recent;
#[path = "../support/mod.rs"]
mod support;

mod cached;
mod cluster;
mod mock;

mod ahead;
mod ahead_random;
mod audit;
mod bad_input;
mod cache;
mod cache_http;
mod cache_modes;
mod cache_places;
mod cache_random;
mod cache_soundness;
mod cache_upkeep;
mod coming_home;
mod confinement;
mod conflicts;
mod distance;
mod farm;
mod faults;
mod ferryctl;
mod fixtures;
mod fuzzing;
mod gnu;
mod gnu_make;
mod interrupted_commits;
mod job_cost;
mod known_programs;
mod kubernetes;
mod landlock;
mod late_expansion;
mod lifecycle;
mod longest_first;
mod makefile_guards;
mod manual;
mod meta;
mod operating;
mod options;
mod other_tools;
mod output;
mod pods;
mod private_paths;
mod private_variables;
mod probes;
mod repair;
mod same_result;
mod scale;
mod shared_paths;
mod sharing;
mod starting_workers;
mod sub_makes;
mod surface;
mod toolchain;
mod traffic;
mod travel;
mod untrusted_workers;
mod volume;
mod watching;
