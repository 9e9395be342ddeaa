//! Routing, guarding and forwarding.

mod backend;
mod cors;
mod dial;
mod mcp;
mod path;
mod peer;
mod pool;
mod routing;
mod transport;

pub use dial::{Dialer, Versions};
pub use peer::Peer;
