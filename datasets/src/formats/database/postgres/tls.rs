//! libpq's `sslmode`: whether a connection is encrypted, and what is checked of the server's certificate.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, ring, verify_tls13_signature_with_raw_key};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, PrivateKeyDer, ServerName, UnixTime,
};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;
use x509_cert::Version;
use x509_cert::der::Encode;

use super::Fault;
use super::certificates::{Revocations, is_root, names_host, parsed, refusal};
use super::settings::Settings;

#[derive(Debug)]
struct Verifier {
    /// Without any, every certificate will do.
    trusted: Option<Vec<CertificateDer<'static>>>,
    revoked: Vec<Revocations>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

type Signed = Result<HandshakeSignatureValid, Error>;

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
        let (shown, time) = (parsed(certificate)?, Duration::from_secs(now.as_secs()));
        // A chain ends in a certificate that signs itself. The others that are listed can only be links.
        let (ends, mut links): (Vec<_>, Vec<_>) = trusted
            .iter()
            .cloned()
            .partition(|listed| parsed(listed).is_ok_and(|listed| is_root(&listed, time)));
        if !ends.contains(certificate) {
            if shown.tbs_certificate.issuer == shown.tbs_certificate.subject {
                return Err(refusal(
                    "the server's certificate signs itself, and is not in sslrootcert or is out of date",
                ));
            } else if shown.tbs_certificate.version == Version::V1 {
                return Err(refusal(
                    "the server's certificate is of X.509 version 1, which cannot be verified; issue it as version 3, with a subjectAltName",
                ));
            }
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(ends);
            links.extend(chain.iter().map(|link| link.clone().into_owned()));
            verify_server_cert_signed_by_trust_anchor(
                &ParsedCertificate::try_from(certificate)?,
                &roots,
                &links,
                now,
                self.algorithms.all,
            )?;
        }
        // Each certificate up to the root may have been revoked.
        let mut links: Vec<_> = links.iter().filter_map(|link| parsed(link).ok()).collect();
        let mut next = Some(shown.clone());
        while let Some(link) = next {
            Revocations::check(&self.revoked, &link, time)?;
            let issuer = links
                .iter()
                .position(|other| other.tbs_certificate.subject == link.tbs_certificate.issuer);
            next = issuer.map(|at| links.swap_remove(at));
        }
        if self.checks_name && !names_host(&shown, &name.to_str()) {
            return Err(refusal(format!(
                "the server's certificate is not for the host `{}`",
                name.to_str()
            )));
        }
        Ok(ServerCertVerified::assertion())
    }

    /// By the key alone, since rustls's own check cannot read a certificate of version 1.
    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        let key = parsed(certificate)?.tbs_certificate.subject_public_key_info.subject_public_key;
        let mut algorithms = self
            .algorithms
            .mapping
            .iter()
            .filter(|(scheme, _)| *scheme == signed.scheme)
            .flat_map(|(_, all)| *all);
        match algorithms.any(|algorithm| {
            algorithm.verify_signature(key.raw_bytes(), message, signed.signature()).is_ok()
        }) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        let key = parsed(certificate)?
            .tbs_certificate
            .subject_public_key_info
            .to_der()
            .map_err(|_| CertificateError::BadEncoding)?;
        verify_tls13_signature_with_raw_key(message, &key.into(), signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn all_in<T: PemObject>(path: &Path) -> Result<Vec<T>, Fault> {
    let all = T::pem_file_iter(path).and_then(Iterator::collect);
    Ok(all.map_err(|error| format!("{}: {error}", path.display()))?)
}

/// The lists in a file and in a folder. As with libpq, a file that is not there is none.
fn revocations(file: Option<PathBuf>, folder: Option<String>) -> Result<Vec<Revocations>, Fault> {
    let entries =
        folder.and_then(|folder| std::fs::read_dir(folder).ok()).into_iter().flatten().flatten();
    let mut all = Vec::new();
    for path in
        file.into_iter().chain(entries.map(|entry| entry.path())).filter(|path| path.is_file())
    {
        for list in all_in::<CertificateRevocationListDer>(&path)? {
            all.push(Revocations::parse(&list).ok_or_else(|| {
                format!("{}: the list of revoked certificates cannot be read", path.display())
            })?);
        }
    }
    Ok(all)
}

/// Takes the settings of TLS from those of a host. Gives the modes to try in turn, and what encrypts.
pub(super) fn connector(
    settings: &mut Settings,
) -> Result<(&'static [SslMode], MakeRustlsConnect), Fault> {
    let is_socket = settings.get("host").is_some_and(|host| host.starts_with('/'));
    let given = settings.remove("sslmode").unwrap_or("prefer".into());
    let mode = if is_socket { "disable" } else { &given };
    let usual = |name: &str| {
        Some(std::env::home_dir()?.join(".postgresql").join(name)).filter(|path| path.exists())
    };
    let files = [
        ("sslrootcert", "root.crt"),
        ("sslcrl", "root.crl"),
        ("sslcert", "postgresql.crt"),
        ("sslkey", "postgresql.key"),
    ];
    let [roots, revoked, certificate, key] = files.map(|(key, name)| {
        settings
            .remove(key)
            .map(PathBuf::from)
            .or_else(|| usual(name))
            .filter(|_| mode != "disable")
    });
    let is_system = roots.as_ref().is_some_and(|path| path.as_os_str() == "system");
    let (modes, checks): (&[_], _) = match mode {
        "disable" => (&[SslMode::Disable], false),
        _ if is_system => (&[SslMode::Require], true),
        "allow" | "prefer" => (&[SslMode::Prefer, SslMode::Disable], false),
        "require" => (&[SslMode::Require], roots.is_some()),
        "verify-ca" | "verify-full" => (&[SslMode::Require], true),
        other => return Err(format!("no sslmode `{other}`; the modes are disable, allow, prefer, require, verify-ca and verify-full").into()),
    };
    let trusted = match &roots {
        _ if !checks => None,
        Some(path) if !is_system => Some(all_in(path)?),
        Some(_) => Some(rustls_native_certs::load_native_certs().certs),
        None => return Err(format!(
            "sslmode={mode} needs certificates to trust: set sslrootcert to a file, or to `system`"
        )
        .into()),
    };
    #[allow(deprecated, reason = "the other provider has a long build in C")]
    let provider = ring::default_provider();
    let verifier = Verifier {
        revoked: revocations(
            revoked.filter(|_| checks),
            settings.remove("sslcrldir").filter(|_| checks),
        )?,
        trusted,
        checks_name: mode == "verify-full" || is_system,
        algorithms: provider.signature_verification_algorithms,
    };
    let mut versions = vec![&rustls::version::TLS13, &rustls::version::TLS12];
    let [least, most] = ["ssl_min_protocol_version", "ssl_max_protocol_version"]
        .map(|key| settings.remove(key).unwrap_or_default().to_lowercase());
    versions.retain(|&version| {
        if *version == rustls::version::TLS13 { most != "tlsv1.2" } else { least != "tlsv1.3" }
    });
    let builder =
        ClientConfig::builder_with_provider(provider.into()).with_protocol_versions(&versions)?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let config = match certificate.zip(key) {
        Some((certificate, key)) => {
            let secret = PrivateKeyDer::from_pem_file(&key)
                .map_err(|error| format!("{}: {error}", key.display()))?;
            builder.with_client_auth_cert(all_in(&certificate)?, secret)?
        }
        None => builder.with_no_client_auth(),
    };
    Ok((modes, MakeRustlsConnect::new(config)))
}
