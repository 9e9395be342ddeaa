//! `swapgate schema`

use super::{Outcome, print};
use crate::config::Config;

pub fn run() -> Outcome {
    print(format_args!("{:#}", Config::json_schema()))
}
