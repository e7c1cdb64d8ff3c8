//! What libpq checks of a certificate and the web's rules do not: a common name in place of a host's, a root's own dates,
//! and lists of revoked certificates in either version.

use std::time::Duration;

use rustls::Error;
use x509_cert::Certificate;
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::{Decode, Encode, Tag, Tagged};
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::time::Time;

pub(super) fn refusal(cause: impl Into<String>) -> Error {
    Error::General(cause.into())
}

pub(super) fn parsed(bytes: &[u8]) -> Result<Certificate, Error> {
    Certificate::from_der(bytes)
        .map_err(|cause| refusal(format!("a certificate cannot be read: {cause}")))
}

/// Whether it can be the end of a chain at this time.
pub(super) fn is_root(certificate: &Certificate, now: Duration) -> bool {
    let body = &certificate.tbs_certificate;
    let (from, to) =
        (body.validity.not_before.to_unix_duration(), body.validity.not_after.to_unix_duration());
    body.issuer == body.subject && (from..=to).contains(&now)
}

/// Whether it is for a host: by its alternative names, or if it has none of the host's kind, by its common name.
pub(super) fn names_host(certificate: &Certificate, host: &str) -> bool {
    let (body, address) = (&certificate.tbs_certificate, host.parse::<std::net::IpAddr>().ok());
    // A star stands for one label.
    let fits = |name: &[u8]| match (name.strip_prefix(b"*."), host.split_once('.')) {
        (Some(domain), Some((_, rest))) => domain.eq_ignore_ascii_case(rest.as_bytes()),
        _ => name.eq_ignore_ascii_case(host.as_bytes()),
    };
    let Ok(alternatives) = body.get::<SubjectAltName>() else { return false };
    let mut has_own_kind = false;
    for name in alternatives.iter().flat_map(|(_, names)| &names.0) {
        let (is_it, is_address) = match (name, address) {
            (GeneralName::DnsName(name), _) => (fits(name.as_bytes()), false),
            (GeneralName::IpAddress(bytes), Some(std::net::IpAddr::V4(address))) => {
                (bytes.as_bytes() == address.octets(), true)
            }
            (GeneralName::IpAddress(bytes), Some(std::net::IpAddr::V6(address))) => {
                (bytes.as_bytes() == address.octets(), true)
            }
            _ => continue,
        };
        if is_it {
            return true;
        }
        has_own_kind |= is_address == address.is_some();
    }
    let mut attributes = body.subject.0.iter().flat_map(|part| part.0.iter());
    !has_own_kind
        && attributes
            .find(|attribute| attribute.oid == COMMON_NAME)
            .is_some_and(|name| fits(name.value.value()))
}

/// One authority's list of the certificates that it has revoked. It comes from the user's own file, and is taken on trust.
#[derive(Debug)]
pub(super) struct Revocations {
    issuer: Vec<u8>,
    expiry: Option<Duration>,
    serial_numbers: Vec<Vec<u8>>,
}

impl Revocations {
    /// The body has an optional version, an algorithm, the issuer, one or two times, and then any entries.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let body: Vec<AnyRef> = Vec::<AnyRef>::from_der(bytes).ok()?.first()?.decode_as().ok()?;
        let mut sequences = body.iter().filter(|part| part.tag() == Tag::Sequence).skip(1);
        let issuer = sequences.next()?.to_der().ok()?;
        let entries: Vec<Vec<AnyRef>> =
            sequences.next().map_or(Ok(Vec::new()), |list| list.decode_as()).ok()?;
        let expiry =
            body.iter().filter_map(|part| Time::from_der(&part.to_der().ok()?).ok()).nth(1);
        let serial_numbers =
            entries.iter().map(|entry| entry.first()?.to_der().ok()).collect::<Option<_>>()?;
        Some(Self { issuer, expiry: expiry.map(Time::to_unix_duration), serial_numbers })
    }

    /// As with OpenSSL, once there is any list, each certificate of a chain needs a current one from its issuer.
    pub fn check(all: &[Self], certificate: &Certificate, now: Duration) -> Result<(), Error> {
        let body = &certificate.tbs_certificate;
        let (issuer, serial_number) = (
            body.issuer.to_der().unwrap_or_default(),
            body.serial_number.to_der().unwrap_or_default(),
        );
        let mut lists = all.iter().filter(|list| list.issuer == issuer);
        if lists.clone().any(|list| list.serial_numbers.contains(&serial_number)) {
            Err(refusal(format!("the certificate of {} is revoked", body.subject)))
        } else if all.is_empty() || lists.any(|list| list.expiry.is_none_or(|expiry| now <= expiry))
        {
            Ok(())
        } else {
            Err(refusal(format!(
                "sslcrl has no current list of the certificates that {} has revoked",
                body.issuer
            )))
        }
    }
}
