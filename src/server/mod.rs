//! Builds the parts of a gateway, and runs them.

mod activity;
mod connection;
mod head_timer;
mod listener;
mod tls;
mod vet;
mod workers;

pub use self::vet::load;
