//! Which servers a TLS client believes.

use std::path::Path;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use crate::cli::failure::{Failure, Result};
use crate::server::crypto_provider;

/// Where distributions keep the authorities that they trust.
const SYSTEM_BUNDLES: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

/// Trusts the certificates in `file`, or the system's.
pub(super) fn client_config(file: Option<&Path>) -> Result<Arc<ClientConfig>> {
    let system = || SYSTEM_BUNDLES.map(Path::new).into_iter().find(|path| path.exists());
    let file = file.or_else(system).ok_or(Failure::usage("TLS needs --cacert on this system"))?;
    let build = || -> Result<_, Box<dyn std::error::Error>> {
        let trusted = CertificateDer::pem_file_iter(file)?.collect::<Result<Vec<_>, _>>()?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.iter().cloned());
        let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), crypto_provider());
        let verifier = Arc::new(Verifier { chains: chains.build()?, trusted });
        let config = ClientConfig::builder_with_provider(crypto_provider());
        let config = config.with_safe_default_protocol_versions()?.dangerous();
        Ok(config.with_custom_certificate_verifier(verifier).with_no_client_auth().into())
    };
    build().map_err(|error| Failure::usage(format!("could not trust {}: {error}", file.display())))
}

/// The usual checks, except that a server may show one of the trusted certificates itself.
/// `openssl req -x509` marks a self-signed certificate as an authority, and the usual checks refuse
/// a server that shows one.
#[derive(Debug)]
struct Verifier {
    chains: Arc<WebPkiServerVerifier>,
    trusted: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.trusted.iter().any(|trusted| trusted == shown) {
            true => Ok(ServerCertVerified::assertion()),
            false => self.chains.verify_server_cert(shown, intermediates, name, ocsp, now),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}
