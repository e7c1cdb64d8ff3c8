//! libpq's `sslmode`: whether a connection is encrypted, and what is checked of the server's certificate.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{
    WebPkiSupportedAlgorithms, ring, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::Fault;

#[derive(Debug)]
struct Verifier {
    /// Without any, every certificate will do.
    trusted: Option<Vec<CertificateDer<'static>>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

type Signed = Result<HandshakeSignatureValid, Error>;

impl Verifier {
    /// A certificate of the first version cannot be parsed, which does not matter where none is checked.
    fn signed(&self, certificate: &CertificateDer, verify: impl FnOnce() -> Signed) -> Signed {
        match ParsedCertificate::try_from(certificate) {
            Err(_) if self.trusted.is_none() => Ok(HandshakeSignatureValid::assertion()),
            _ => verify(),
        }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(trusted) = &self.trusted else { return Ok(ServerCertVerified::assertion()) };
        let (parsed, mut roots) =
            (ParsedCertificate::try_from(certificate)?, RootCertStore::empty());
        roots.add_parsable_certificates(trusted.iter().cloned());
        // One that signs itself is trusted by being listed.
        if !trusted.contains(certificate) {
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &roots,
                chain,
                now,
                self.algorithms.all,
            )?;
        }
        if self.checks_name {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Signed {
        self.signed(certificate, || {
            verify_tls12_signature(message, certificate, signature, &self.algorithms)
        })
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Signed {
        self.signed(certificate, || {
            verify_tls13_signature(message, certificate, signature, &self.algorithms)
        })
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn certificates(path: &PathBuf) -> Result<Vec<CertificateDer<'static>>, Fault> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    Ok(all.map_err(|error| format!("{}: {error}", path.display()))?)
}

/// `files` are the settings `sslrootcert`, `sslcert` and `sslkey`.
pub(super) fn connector(
    mode: &str,
    files: [Option<String>; 3],
) -> Result<(SslMode, MakeRustlsConnect), Fault> {
    let usual = |name: &str| {
        Some(std::env::home_dir()?.join(".postgresql").join(name)).filter(|path| path.exists())
    };
    let mut files = files
        .into_iter()
        .zip(["root.crt", "postgresql.crt", "postgresql.key"])
        .map(|(given, name)| given.map(PathBuf::from).or_else(|| usual(name)));
    let [roots, certificate, key] =
        std::array::from_fn(|_| files.next().flatten().filter(|_| mode != "disable"));
    let is_system = roots.as_ref().is_some_and(|path| path.as_os_str() == "system");
    let (encrypts, checks) = match mode {
        "disable" => (SslMode::Disable, false),
        _ if is_system => (SslMode::Require, true),
        "allow" | "prefer" => (SslMode::Prefer, false),
        "require" => (SslMode::Require, roots.is_some()),
        "verify-ca" | "verify-full" => (SslMode::Require, true),
        other => return Err(format!("no sslmode `{other}`; the modes are disable, allow, prefer, require, verify-ca and verify-full").into()),
    };
    let trusted = match &roots {
        _ if !checks => None,
        Some(path) if !is_system => Some(certificates(path)?),
        Some(_) => Some(rustls_native_certs::load_native_certs().certs),
        None => return Err(format!(
            "sslmode={mode} needs certificates to trust: set sslrootcert to a file, or to `system`"
        )
        .into()),
    };
    #[allow(deprecated, reason = "the other provider has a long build in C")]
    let provider = ring::default_provider();
    let verifier = Verifier {
        trusted,
        checks_name: mode == "verify-full" || is_system,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let config = match certificate.zip(key) {
        Some((certificate, key)) => {
            let secret = PrivateKeyDer::from_pem_file(&key)
                .map_err(|error| format!("{}: {error}", key.display()))?;
            builder.with_client_auth_cert(certificates(&certificate)?, secret)?
        }
        None => builder.with_no_client_auth(),
    };
    Ok((encrypts, MakeRustlsConnect::new(config)))
}
