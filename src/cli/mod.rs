//! The command line.

use std::process::ExitCode;

use clap::Parser;

/// An OAuth reverse-proxy gateway for MCP and API servers.
#[derive(Parser)]
#[command(name = "swapgate", version, arg_required_else_help = true)]
struct Cli {}

/// Runs the command that the process's arguments name, and returns its exit code.
#[must_use]
pub fn run() -> ExitCode {
    Cli::parse();
    ExitCode::SUCCESS
}
