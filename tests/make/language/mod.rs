//! The makefile language: variables, modifiers, directives and diagnostics.
