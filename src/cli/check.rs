//! `swapgate check`

use std::fmt::Display;
use std::path::Path;

use futures_util::future::{FutureExt as _, LocalBoxFuture, join_all};
use serde::Serialize;
use serde_json::json;
use url::Url;

use super::{Failure, Outcome, block_on, print};
use crate::clock::Clock;
use crate::config::{self, Config, ConfigFile, Issuer};
use crate::domain::{Domain, StartError};
use crate::outbound::Outbound;
use crate::proxy::{Dialer, Versions};
use crate::telemetry::printable;
use crate::upstream::{Introspector, RemoteKeys, Upstreams};
use crate::{nats, server, store};

#[derive(clap::Args)]
pub struct Args {
    /// Also try each upstream, issuer and backend, and the store
    #[arg(long)]
    online: bool,

    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

/// How one thing that the gateway depends on answered.
#[derive(Serialize)]
struct Probe {
    kind: &'static str,
    name: String,
    ok: bool,
    detail: String,
}

pub fn run(args: &Args, path: &Path) -> Outcome {
    let loaded = server::load(&ConfigFile::at(path));
    if let (Err(report), true) = (&loaded, args.json) {
        let errors: Vec<_> = report.lines().collect();
        print(json!({"ok": false, "errors": errors, "warnings": [], "online": []}))?;
    }
    let config = loaded.map_err(Failure::config)?;
    let warnings = config.warnings();
    if !warnings.is_empty() && !args.json {
        eprintln!("{warnings}\n");
    }
    block_on(async {
        let probes = if args.online {
            probe_all(&config).await?
        } else {
            Vec::new()
        };
        let ok = probes.iter().all(|probe| probe.ok);
        if args.json {
            let warnings: Vec<_> = warnings.lines().collect();
            print(json!({"ok": ok, "errors": [], "warnings": warnings, "online": probes}))?;
        } else {
            print(summary(path, warnings.len(), &probes))?;
        }
        if ok { Ok(()) } else { Err(Failure::silent()) }
    })
}

fn summary(path: &Path, warnings: usize, probes: &[Probe]) -> String {
    let remark = match warnings {
        0 => String::new(),
        1 => ", with 1 warning".to_owned(),
        count => format!(", with {count} warnings"),
    };
    let mut lines = vec![format!("{} is valid{remark}", path.display())];
    let width = probes
        .iter()
        .map(|probe| probe.name.len())
        .max()
        .unwrap_or_default();
    for Probe {
        kind,
        name,
        ok,
        detail,
    } in probes
    {
        let verdict = if *ok { "ok" } else { "FAILED" };
        lines.push(format!(
            "{verdict:<6}  {kind:<8}  {name:<width$}  {}",
            printable(detail)
        ));
    }
    lines.join("\n")
}

async fn probe_all(config: &Config) -> Result<Vec<Probe>, Failure> {
    let outbound = &Outbound::new(config.ca_file.as_deref()).map_err(Failure::new)?;
    let upstreams = Upstreams::new(config, outbound, &Clock::default());
    let mut probes = Vec::new();
    for upstream in upstreams.iter() {
        let redirect_uri = config.public_url.join(&upstream.config.redirect_path);
        let answer = upstream
            .probe()
            .map(move |answer| answer.map(|()| format!("answers; register {redirect_uri} there")));
        probes.push(probe("upstream", &upstream.config.name, answer));
    }
    for issuer in config.issuers.values() {
        probes.push(probe(
            "issuer",
            &issuer.name,
            try_issuer(issuer, config, outbound),
        ));
    }
    let store = match config.store {
        config::Store::Sqlite => "sqlite",
        config::Store::Postgres(_) => "postgres",
        config::Store::Redis(_) => "redis",
    };
    probes.push(probe("store", store, try_store(config)));
    for route in &config.routes {
        if let Some(url) = &route.backend {
            probes.push(probe(
                "backend",
                &route.path,
                try_backend(url, route.backend_http2, outbound),
            ));
        }
    }
    if let Some(settings) = &config.nats {
        let keys = nats::Keys::read(settings).map_err(Failure::new)?;
        let answer = async move { nats::probe(settings, &keys, outbound).await };
        probes.push(probe("nats", "server", answer));
    }
    Ok(join_all(probes).await)
}

fn probe<'a>(
    kind: &'static str,
    name: &'a str,
    answer: impl Future<Output = Result<String, impl Display>> + 'a,
) -> LocalBoxFuture<'a, Probe> {
    let judge = move |answer: Result<_, _>| Probe {
        kind,
        name: name.to_owned(),
        ok: answer.is_ok(),
        detail: answer.unwrap_or_else(|error| format!("{error}")),
    };
    answer.map(judge).boxed_local()
}

async fn try_issuer(
    issuer: &Issuer,
    config: &Config,
    outbound: &Outbound,
) -> Result<String, crate::upstream::Error> {
    let introspector = Introspector::new(issuer, outbound);
    if let Some(introspector) = &introspector {
        introspector.probe().await?;
    }
    let keys = RemoteKeys::of_issuer(issuer, config.allow_insecure_http, outbound);
    let detail = match (&issuer.public_key, introspector) {
        (Some(_), None) => "its key is in the config",
        (_, Some(_)) if issuer.jwks_url.is_none() => "introspection answers",
        _ => keys.probe().await.map(|()| "its keys can be read")?,
    };
    Ok(detail.to_owned())
}

/// Makes no database: beside one, the missing secret of a first start would count as lost.
async fn try_store(config: &Config) -> Result<String, StartError> {
    if config.store == config::Store::Sqlite && !store::has_database(&config.data_dir) {
        return Ok(format!(
            "not made yet; the first start makes it in {}",
            config.data_dir.display()
        ));
    }
    let domain = Domain::open(config.clone()).await?;
    let sessions = domain.records.store().count(store::Kind::Session).await?;
    Ok(format!(
        "answers, and the secret fits; sessions: {sessions}"
    ))
}

/// Connects and sends no request, since any request might do something there.
async fn try_backend(url: &Url, http2: bool, outbound: &Outbound) -> Result<String, String> {
    let origin = url.origin().ascii_serialization();
    match Dialer::new(url, http2, &outbound.tls())
        .dial(Versions::Any)
        .await
    {
        Ok(_) => Ok(format!("{origin} takes connections")),
        Err(error) => Err(format!("{origin} could not be reached: {error}")),
    }
}
