//! `sslmode` with libpq's meaning, for the SQL and the replication connections alike.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, ring, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};
use sha2::{Digest, Sha256, Sha384, Sha512};
use x509_cert::der::{Decode, Encode, oid::db::rfc5912};
use x509_cert::spki::SubjectPublicKeyInfoOwned;

use super::conninfo::ConnInfo;
use crate::types::{Error, Result};

/// What one attempt to connect asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encryption {
    Off,
    IfOffered,
    Required,
}

/// The TLS settings of a connection string, with its certificates read.
#[derive(Clone)]
pub struct Tls {
    /// What to try, in order.
    pub attempts: &'static [Encryption],
    pub config: Arc<ClientConfig>,
}

fn unreadable(path: &Path, error: impl std::fmt::Display) -> Error {
    Error::invalid_input(format!("cannot use {} for TLS: {error}", path.display()))
        .remedy("point sslrootcert, sslcert and sslkey at readable, unencrypted PEM files")
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match read.map_err(|error| unreadable(path, error))? {
        none if none.is_empty() => Err(unreadable(path, "it holds no certificate")),
        some => Ok(some),
    }
}

/// The file that `keyword` names, or libpq's default for it if that exists.
fn file(info: &ConnInfo, keyword: &str, default: &str) -> Option<PathBuf> {
    let default = || {
        Some(std::env::home_dir()?.join(".postgresql").join(default)).filter(|path| path.exists())
    };
    info.get(keyword).map(PathBuf::from).or_else(default)
}

impl Tls {
    pub fn new(info: &ConnInfo) -> Result<Self> {
        let system = info.get("sslrootcert") == Some("system");
        let mode = info
            .get("sslmode")
            .unwrap_or(if system { "verify-full" } else { "prefer" });
        if system && mode != "verify-full" {
            return Err(Error::invalid_input(format!(
                "sslmode={mode} is too weak for sslrootcert=system"
            ))
            .remedy("use sslmode=verify-full"));
        }
        let attempts: &[Encryption] = match mode {
            "disable" => &[Encryption::Off],
            "allow" => &[Encryption::Off, Encryption::Required],
            "prefer" => &[Encryption::IfOffered, Encryption::Off],
            "require" | "verify-ca" | "verify-full" => &[Encryption::Required],
            other => {
                return Err(
                    Error::invalid_input(format!("sslmode={other} is not known"))
                        .remedy("use disable, allow, prefer, require, verify-ca or verify-full"),
                );
            }
        };
        let file = |keyword, default| file(info, keyword, default).filter(|_| mode != "disable");
        let trusted = match file("sslrootcert", "root.crt") {
            Some(path) if !system => Some(certificates(&path)?),
            _ if mode.starts_with("verify") => Some(rustls_native_certs::load_native_certs().certs),
            _ => None,
        };
        #[expect(
            deprecated,
            reason = "ring lacks post-quantum key exchange, and builds with only a C compiler"
        )]
        let provider = Arc::new(ring::default_provider());
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.iter().flatten().cloned());
        let verifier = Verifier {
            // Anyone can get a certificate from a public authority, so those count only with the
            // name.
            check_name: mode == "verify-full" || file("sslrootcert", "root.crt").is_none(),
            trusted,
            roots,
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::internal(format!("cannot set up TLS: {error}")))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let config = match file("sslcert", "postgresql.crt") {
            Some(certificate) => {
                let path = file("sslkey", "postgresql.key").unwrap_or_else(|| certificate.clone());
                let key = PrivateKeyDer::from_pem_file(&path)
                    .map_err(|error| unreadable(&path, error))?;
                let config = builder.with_client_auth_cert(certificates(&certificate)?, key);
                config.map_err(|error| unreadable(&certificate, error))?
            }
            None => builder.with_no_client_auth(),
        };
        Ok(Self {
            attempts,
            config: Arc::new(config),
        })
    }
}

/// The `tls-server-end-point` data of RFC 5929, which binds SCRAM to this TLS session.
pub fn channel_binding(certificate: &[u8]) -> Option<Vec<u8>> {
    use rfc5912::*;
    Some(
        match x509_cert::Certificate::from_der(certificate)
            .ok()?
            .signature_algorithm
            .oid
        {
            SHA_1_WITH_RSA_ENCRYPTION | SHA_256_WITH_RSA_ENCRYPTION | ECDSA_WITH_SHA_256 => {
                Sha256::digest(certificate).to_vec()
            }
            SHA_384_WITH_RSA_ENCRYPTION | ECDSA_WITH_SHA_384 => {
                Sha384::digest(certificate).to_vec()
            }
            SHA_512_WITH_RSA_ENCRYPTION | ECDSA_WITH_SHA_512 => {
                Sha512::digest(certificate).to_vec()
            }
            _ => return None,
        },
    )
}

/// A certificate's key. webpki reads only X.509 version 3, and the recipe in Postgres's manual
/// makes version 1.
fn public_key(certificate: &[u8]) -> Result<SubjectPublicKeyInfoOwned, CertificateError> {
    let parsed =
        x509_cert::Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)?;
    Ok(parsed.tbs_certificate.subject_public_key_info)
}

/// Checks as much of the server's certificate as `sslmode` asks for.
#[derive(Debug)]
struct Verifier {
    /// `None` encrypts without checking who the server is.
    trusted: Option<Vec<CertificateDer<'static>>>,
    roots: RootCertStore,
    check_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(trusted) = &self.trusted {
            let parsed = ParsedCertificate::try_from(certificate)?;
            // A self-signed certificate given as its own root is usual with Postgres; webpki
            // refuses it.
            if !trusted.contains(certificate) {
                let algorithms = self.algorithms.all;
                verify_server_cert_signed_by_trust_anchor(
                    &parsed,
                    &self.roots,
                    intermediates,
                    now,
                    algorithms,
                )?;
            }
            if self.check_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let key = public_key(certificate)?;
        let schemes = self
            .algorithms
            .mapping
            .iter()
            .filter(|(scheme, _)| *scheme == signature.scheme);
        let mut algorithms = schemes.flat_map(|(_, algorithms)| *algorithms);
        match algorithms.any(|each| {
            each.verify_signature(
                key.subject_public_key.raw_bytes(),
                message,
                signature.signature(),
            )
            .is_ok()
        }) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let key = public_key(certificate)?
            .to_der()
            .map_err(|_| CertificateError::BadEncoding)?;
        verify_tls13_signature_with_raw_key(message, &key.into(), signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
