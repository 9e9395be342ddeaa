//! The seeds that `[nats]` names, read once at the start.

use std::collections::BTreeMap;
use std::path::Path;

use async_nats::ConnectOptions;
use nkeys::{KeyPair, KeyPairType, XKey};

use super::connection;
use crate::config::{Key, Mistake, Nats, OperatorAccount, Secret, read_text};

pub struct Keys {
    pub(super) login: Option<Login>,
    pub(super) curve: Option<XKey>,
    /// Signs the replies.
    pub(super) callout: Signer,
    /// In operator mode, who signs each account's users. Otherwise `callout` does.
    pub(super) accounts: BTreeMap<String, Signer>,
}

pub enum Login {
    Seed(Secret),
    Credentials(Secret),
}

pub struct Signer {
    pub key: KeyPair,
    /// In operator mode, the public key of the account that it signs for.
    pub account: Option<String>,
}

impl Keys {
    pub fn read(settings: &Nats) -> Result<Self, Mistake> {
        connection::address(settings).map_err(|cause| Mistake::error("nats.url", cause))?;
        let signer_of = |name: &String| Signer::of_account(name, &settings.operator_accounts[name]);
        let callout = match &settings.signing_key_file {
            Some(file) => Signer {
                key: read_key(file, "nats.signing_key_file".into(), &KeyPairType::Account)?,
                account: None,
            },
            None if settings
                .operator_accounts
                .contains_key(&settings.callout_account) =>
            {
                signer_of(&settings.callout_account)?
            }
            None => return Err(Mistake::error("nats", "no key is set to sign replies")),
        };
        let accounts = settings.operator_accounts.keys();
        let accounts = accounts.map(|name| Ok((name.clone(), signer_of(name)?)));
        Ok(Self {
            login: login(settings)?,
            curve: settings.xkey_file.as_deref().map(curve_key).transpose()?,
            accounts: accounts.collect::<Result<_, Mistake>>()?,
            callout,
        })
    }
}

impl Signer {
    fn of_account(name: &String, account: &OperatorAccount) -> Result<Self, Mistake> {
        let table = Key::from("nats.operator_accounts").child(name);
        let public = KeyPair::from_public_key(&account.public_key);
        if !public.is_ok_and(|key| key.key_pair_type() == KeyPairType::Account) {
            let cause = "this is not an account's public key, which begins with `A`";
            return Err(Mistake::error(table.child("public_key"), cause));
        }
        let (file, key) = (&account.signing_key_file, table.child("signing_key_file"));
        Ok(Self {
            key: read_key(file, key, &KeyPairType::Account)?,
            account: Some(account.public_key.clone()),
        })
    }
}

fn login(settings: &Nats) -> Result<Option<Login>, Mistake> {
    if let Some(file) = &settings.nkey_file {
        let key = read_key(file, "nats.nkey_file".into(), &KeyPairType::User)?;
        return Ok(key.seed().ok().map(|seed| Login::Seed(seed.into())));
    }
    let Some(file) = &settings.credentials_file else {
        return Ok(None);
    };
    let key = Key::from("nats.credentials_file");
    let text = read(file, &key)?;
    match ConnectOptions::with_credentials(&text) {
        Ok(_) => Ok(Some(Login::Credentials(text.into()))),
        Err(_) => Err(Mistake::error(key, "this file lacks a user's JWT or seed")),
    }
}

fn read_key(file: &Path, key: Key, kind: &KeyPairType) -> Result<KeyPair, Mistake> {
    let pair = KeyPair::from_seed(seed_in(&read(file, &key)?)).ok();
    let start = if *kind == KeyPairType::User {
        "SU"
    } else {
        "SA"
    };
    pair.filter(|pair| pair.key_pair_type() == *kind)
        .ok_or_else(|| no_seed(key, start))
}

fn curve_key(file: &Path) -> Result<XKey, Mistake> {
    let key = Key::from("nats.xkey_file");
    XKey::from_seed(seed_in(&read(file, &key)?)).map_err(|_| no_seed(key, "SX"))
}

/// The tools write the public key, or comments, beside the seed.
fn seed_in(text: &str) -> &str {
    let mut lines = text.lines().map(str::trim);
    lines.find(|line| line.starts_with('S')).unwrap_or_default()
}

fn read(file: &Path, key: &Key) -> Result<String, Mistake> {
    read_text(file).map_err(|error| Mistake::error(key, format!("cannot read this file: {error}")))
}

fn no_seed(key: Key, start: &str) -> Mistake {
    Mistake::error(
        key,
        format!("this file has no seed that begins with `{start}`"),
    )
}
