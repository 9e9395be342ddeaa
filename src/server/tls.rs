//! The listener's certificate, read from its files.

use std::path::Path;
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject as _;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::config::{Mistake, Tls};

const CERT_FILE: &str = "tls.cert_file";
const KEY_FILE: &str = "tls.key_file";

pub fn acceptor(tls: &Tls) -> Result<TlsAcceptor, Mistake> {
    let chain = read_chain(&tls.cert_file)?;
    // The parser's error could quote a line of the key.
    let key = PrivateKeyDer::from_pem_slice(&read(KEY_FILE, &tls.key_file)?).map_err(|_| {
        Mistake::error(KEY_FILE, "the file holds no private key")
            .fix("give a PEM key that has no passphrase")
    })?;
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| {
            Mistake::error(
                KEY_FILE,
                format!("the key does not fit the certificate: {error}"),
            )
        })?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

/// Changes when either file's content does, also behind a link that was pointed elsewhere.
pub fn fingerprint(tls: &Tls) -> [Option<Vec<u8>>; 2] {
    [&tls.cert_file, &tls.key_file].map(|file| {
        let content = std::fs::read(file).ok()?;
        Some(digest(&SHA256, &content).as_ref().to_vec())
    })
}

fn read_chain(file: &Path) -> Result<Vec<CertificateDer<'static>>, Mistake> {
    CertificateDer::pem_slice_iter(&read(CERT_FILE, file)?)
        .collect::<Result<Vec<_>, _>>()
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| Mistake::error(CERT_FILE, "the file holds no PEM certificate"))
}

fn read(key: &str, file: &Path) -> Result<Vec<u8>, Mistake> {
    std::fs::read(file)
        .map_err(|error| Mistake::error(key, format!("cannot read {}: {error}", file.display())))
}
