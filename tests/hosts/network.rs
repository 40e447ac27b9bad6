//! A container's network, where a server has to listen beyond loopback.

use crate::harness::with_own_network;
use crate::support::Launch;

#[test]
fn every_interface_needs_a_password_or_the_explicit_flag() {
    with_own_network(|| {
        let launch = Launch::new(&["--http", "off", "--resp", ":0"]).file("secret", "sesame");
        let log = launch.refusal();
        assert!(log.contains("--allow-remote-without-password"), "{log}");
        for guard in ["--allow-remote-without-password", "--password-file=secret"] {
            let mut server = launch.clone().flags([guard]).start();
            assert!(server.resp().ip().is_unspecified());
            server.stop();
        }
    });
}
