//! What tokens can be for.

use url::{Position, Url};

use crate::config::{Accept, Config, Nats, PublicUrl, Route};
use crate::policy::DEFAULT_ACCOUNT;

pub struct Resources {
    public_url: PublicUrl,
    /// With the routes that take no gateway token, which can hide one around them that does.
    all: Vec<(String, Option<Resource>)>,
}

/// A protected route, as the authorization server sees it.
pub struct Resource {
    /// Under `public_url`; a client's `routes` name it by this.
    pub path: String,
    /// The audience of its tokens.
    pub url: String,
    pub name: Option<String>,
    /// What a token needs to get in.
    pub scopes: Vec<String>,
    pub account: String,
    pub upstreams: Vec<String>,
    /// Left out of a token that names no resource.
    pub by_name_only: bool,
}

impl Resources {
    pub fn new(config: &Config) -> Self {
        let entry = |route: &Route| {
            let takes_ours = route.is_protected() && route.accept.contains(&Accept::Gateway);
            let resource = takes_ours.then(|| Resource::of(route));
            (route.resource.clone(), resource)
        };
        let nats = config
            .nats
            .iter()
            .filter(|nats| nats.accept.contains(&Accept::Gateway));
        let nats = nats
            .map(|_| Resource::of_nats(config))
            .map(|it| (it.url.clone(), Some(it)));
        Self {
            public_url: config.public_url.clone(),
            all: config.routes.iter().map(entry).chain(nats).collect(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Resource> {
        self.all.iter().filter_map(|(_, it)| it.as_ref())
    }

    pub fn urls(&self) -> Vec<&str> {
        self.iter().map(|resource| resource.url.as_str()).collect()
    }

    pub fn get(&self, url: &str) -> Option<&Resource> {
        self.iter().find(|resource| resource.url == url)
    }

    /// The resource that a client means by its own URL or one under it (RFC 8707 §2).
    pub fn named_by(&self, text: &str) -> Option<&Resource> {
        let url = Url::parse(text)
            .ok()
            .filter(|url| url.fragment().is_none())?;
        if url[..Position::BeforePath] != *self.public_url.origin() {
            return None;
        }
        let covers = |prefix: &str| {
            let rest = url[..Position::AfterPath].strip_prefix(prefix);
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let covering = self.all.iter().filter(|(prefix, _)| covers(prefix));
        covering.max_by_key(|(prefix, _)| prefix.len())?.1.as_ref()
    }
}

impl Resource {
    /// A connection names its account later, so the token is for none in particular.
    fn of_nats(config: &Config) -> Self {
        Self {
            path: Nats::PATH.into(),
            url: config.public_url.join(Nats::PATH),
            name: Some("NATS".into()),
            scopes: Vec::new(),
            account: DEFAULT_ACCOUNT.into(),
            upstreams: Vec::new(),
            by_name_only: true,
        }
    }

    fn of(route: &Route) -> Self {
        Self {
            path: route.path.clone(),
            url: route.resource.clone(),
            name: route.name.clone(),
            scopes: needed_scopes(route),
            account: route.account.clone(),
            upstreams: route.upstreams.clone(),
            by_name_only: false,
        }
    }
}

/// A route's `permissions` must be scopes of the token too.
pub fn needed_scopes(route: &Route) -> Vec<String> {
    let others = route
        .permissions
        .iter()
        .filter(|it| !route.scopes.contains(it));
    route.scopes.iter().chain(others).cloned().collect()
}
