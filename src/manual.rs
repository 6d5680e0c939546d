//! Makes a doctest of every Rust snippet in the manual.
