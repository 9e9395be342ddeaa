//! The tables of the config file. Their doc comments are the operator's reference.

mod checks;
mod claims;
mod nats;
mod oauth;
mod operation;
mod policies;
mod root;
mod routes;
mod sources;

pub use checks::*;
pub use claims::*;
pub use nats::*;
pub use oauth::*;
pub use operation::*;
pub use policies::*;
pub use root::*;
pub use routes::*;
pub use sources::*;
