//! Drives the built `swapgate` binary over HTTP, against stand-ins on loopback. A file per topic.

#![expect(clippy::unwrap_used, reason = "in a test, a panic is the report")]

mod checks;
mod claims;
mod clients;
mod demo;
mod explain;
mod login;
mod manual;
mod mcp;
mod observability;
mod policies;
mod providers;
mod proxy;
mod setup;
mod support;
