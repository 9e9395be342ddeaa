//! `swapgate serve`

use std::path::Path;

use super::{Failure, Outcome, block_on, print};
use crate::config::ConfigFile;
use crate::server::{self, Gateway, Signals, StartError};
use crate::telemetry;

pub fn run(config: &Path) -> Outcome {
    let file = ConfigFile::at(config);
    let config = server::load(&file).map_err(Failure::config)?;
    let _log = telemetry::init(&config.log)?;
    block_on(async {
        let signals = Signals::listen()?;
        let gateway = Gateway::start(config, None).await.map_err(failure)?;
        print(gateway.overview())?;
        gateway.run(&file, signals).await;
        Ok(())
    })
}

fn failure(error: StartError) -> Failure {
    match error {
        StartError::Config(report) => Failure::config(report),
        other => Failure::new(other),
    }
}
