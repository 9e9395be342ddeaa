//! The config file, read once into checked types.

#[macro_use]
mod declare;
mod mistake;
mod presets;
mod tables;
mod values;

pub use mistake::{Key, Mistake, Severity};
pub use tables::*;
pub use values::*;

#[cfg(test)]
impl Config {
    /// Loads `toml`, with a loopback `public_url` if it has none. Panics on mistakes.
    pub fn for_test(toml: &str) -> Self {
        unimplemented!("the loader has not landed: {toml}")
    }
}
