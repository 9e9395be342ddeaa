//! What tokens would say of one person under a choice of embedding, saved or not.

use serde_json::json;

use crate::claims::Filtered;
use crate::config::{Config, Matcher};
use crate::domain::Domain;
use crate::explain::sources_from;
use crate::identity::EmbedChoice;
use crate::policy::{DEFAULT_ACCOUNT, Issuing};
use crate::telemetry::printable;

/// The filtered and embedded claims of each token, as JSON with a claim to a line.
pub struct Preview {
    pub access_token: String,
    pub id_token: String,
}

impl Preview {
    /// As if every scope were granted. The error says why there is no token.
    pub fn of(
        domain: &Domain,
        choice: &EmbedChoice,
        upstream: Option<&str>,
        claims: &str,
    ) -> Result<Self, String> {
        let (config, rules) = (&domain.config, &domain.rules);
        let mut names = config.upstreams.keys();
        let upstream = names.find(|name| upstream.is_none_or(|asked| asked == *name));
        let upstream = upstream.ok_or("there is no upstream for the claims to come from")?;
        let sources = sources_from(claims).map_err(|refusal| refusal.to_string())?;
        let principal = rules.admit_upstream(upstream, &sources);
        let principal = principal.map_err(|why| why.to_string())?;
        let of_routes = config.routes.iter().flat_map(|route| &route.scopes);
        let mut scopes: Vec<_> = config.scopes.keys().chain(of_routes).cloned().collect();
        scopes.sort();
        scopes.dedup();
        let embed = choice.over(config.embed.as_ref());
        let issuing = Issuing {
            principal: &principal,
            sources: &sources,
            scopes: &scopes,
            accounts: &[DEFAULT_ACCOUNT],
            embed: embed.as_ref(),
        };
        Ok(Self {
            access_token: listed(&rules.access_token_claims(&issuing)),
            id_token: listed(&rules.id_token_claims(&issuing)),
        })
    }
}

/// Someone whom the first upstream is likely to admit, with the role of the first binding.
pub fn sample_claims(config: &Config) -> String {
    let mut claims = json!({
        "sub": "ann",
        "email": "ann@example.com",
        "email_verified": true,
        "groups": config.bindings.iter().take(1).map(|it| &it.role).collect::<Vec<_>>(),
        "org_id": "acme",
        "plan": "pro",
    });
    let upstream = config.upstreams.values().next();
    match upstream.and_then(|it| it.source.admit.first()) {
        Some(Matcher::Email(email)) => claims["email"] = json!(email),
        Some(Matcher::Domain(domain)) => claims["email"] = json!(format!("ann@{domain}")),
        Some(Matcher::Subject(subject)) => claims["sub"] = json!(subject),
        Some(Matcher::Role(role)) => claims["groups"] = json!([role]),
        Some(Matcher::Anyone) | None => {}
    }
    format!("{claims:#}")
}

fn listed(token: &Filtered) -> String {
    let lines = token.claims.iter().map(|(name, value)| {
        let line = format!("  {}: {value}", json!(name));
        printable(&line).into_owned()
    });
    format!("{{\n{}\n}}", lines.collect::<Vec<_>>().join(",\n"))
}
