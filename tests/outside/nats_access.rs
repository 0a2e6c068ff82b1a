//! Authentication and TLS with NATS.

use std::process::Command;

use base64::prelude::*;
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::harness::*;
use crate::nats::oil;
use crate::server::serve;

/// Asserts that the `wrong` settings log `cause` and no secret, and that the `right` ones get an item through NATS.
fn assert_admits_only(folder: &Folder, right: &[(&str, &str)], wrong: &[(&str, &str)], cause: &str) {
    let daemon = Daemon::spawn(folder, wrong);
    until(cause, || daemon.log().to_lowercase().contains(cause));
    assert!(!daemon.is_ready() && !daemon.log().contains("s3"));
    drop(daemon);
    let daemon = Daemon::start(folder, right);
    assert_eq!(daemon.call("POST", "/v1/items", &json!({"body": "oil"})).0, 202);
    until("the alert", || daemon.alerts().len() == 1 && daemon.metric("unpublished_alerts") == 0.0);
}

#[test]
fn authenticates_with_a_token_or_a_user_and_password() {
    for (auth_config, login) in
        [("token: 's3/cret'", "s3%2Fcret"), ("user: ann, password: 's3@cret:'", "ann:s3%40cret%3A")]
    {
        let folder = oil();
        let (_server, url) = serve(&folder, "nats", "-1", &format!("authorization {{ {auth_config} }}"));
        let [right, wrong] = [login, "ann:s3"].map(|login| url.replace("//", &format!("//{login}@")));
        assert_admits_only(&folder, &[("NATS", &right)], &[("NATS", &wrong)], "authorization violation");
    }
}

fn jwt(subject: &KeyPair, issuer: &KeyPair, mut claims: Value) -> String {
    claims["version"] = 2.into();
    let body =
        json!({"iat": 1, "jti": "test", "iss": issuer.public_key(), "sub": subject.public_key(), "nats": claims});
    let parts = [json!({"typ": "JWT", "alg": "ed25519-nkey"}), body]
        .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
    format!("{}.{}", parts.join("."), BASE64_URL_SAFE_NO_PAD.encode(issuer.sign(parts.join(".").as_bytes()).unwrap()))
}

#[test]
fn authenticates_with_a_credentials_file() {
    let folder = oil();
    let operator = KeyPair::new_operator();
    let [system, account, stranger] = [(); 3].map(|()| KeyPair::new_account());
    let limits = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1, "mem_storage": -1, "disk_storage": -1, "streams": -1, "consumer": -1});
    let config = format!(
        "operator: {}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{\n{1}: {}\n{}: {}\n}}",
        jwt(&operator, &operator, json!({"type": "operator"})),
        system.public_key(),
        jwt(&system, &operator, json!({"type": "account"})),
        account.public_key(),
        jwt(&account, &operator, json!({"type": "account", "limits": limits})),
    );
    for (name, issuer) in [("right.creds", &account), ("wrong.creds", &stranger)] {
        let user = KeyPair::new_user();
        let token = jwt(&user, issuer, json!({"type": "user", "subs": -1, "data": -1, "payload": -1}));
        let block = |kind: &str, text: String| format!("-----BEGIN {kind}-----\n{text}\n------END {kind}------\n\n");
        folder.write(name, block("NATS USER JWT", token) + &block("USER NKEY SEED", user.seed().unwrap()));
    }
    let (_server, url) = serve(&folder, "nats", "-1", &config);
    let [right, wrong] =
        ["right.creds", "wrong.creds"].map(|file| [("NATS", url.as_str()), ("NATS_CREDENTIALS", file)]);
    assert_admits_only(&folder, &right, &wrong, "authorization violation");

    folder.write("bad.toml", "nats_credentials = 'bad.toml'");
    let (status, _, complaint) =
        folder.run(&["serve", "--listen", "127.0.0.1:0", "--config", "bad.toml", "--nats", &url], "");
    assert!(status == 2 && complaint.contains("`nats_credentials`: bad.toml"), "{complaint}");
}

#[test]
fn connects_with_mutual_tls() {
    assert_connects_over_tls("");
}

#[test]
fn connects_to_a_server_that_requires_the_tls_handshake_first() {
    assert_connects_over_tls("handshake_first: true");
}

fn assert_connects_over_tls(more: &str) {
    let folder = oil();
    let signed = "-CA root.pem -CAkey root.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
    for (name, signing) in [("root", ""), ("other", ""), ("server", signed), ("client", signed)] {
        let arguments = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem {signing}"
        );
        let made =
            Command::new("openssl").current_dir(folder.path("")).args(arguments.split_whitespace()).output().unwrap();
        assert!(made.status.success(), "{made:?}");
    }
    let auth_config =
        format!("tls {{ cert_file: server.pem, key_file: server.key, ca_file: root.pem, verify: true, {more} }}");
    let (_server, url) = serve(&folder, "nats", "-1", &auth_config);
    let [right, wrong] = ["root.pem", "other.pem"].map(|root| {
        [
            ("NATS", url.as_str()),
            ("NATS_ROOT_CERTIFICATE", root),
            ("NATS_CERTIFICATE", "client.pem"),
            ("NATS_KEY", "client.key"),
        ]
    });
    assert_admits_only(&folder, &right, &wrong, "certificate");
}
