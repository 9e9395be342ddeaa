//! The grants for devices, services and agents.

mod bounds;
mod client_credentials;
mod device;
mod token_exchange;
