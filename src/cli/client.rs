//! Calling a running daemon.

use std::sync::OnceLock;

use anyhow::{Result, anyhow};
use clap::Args;
use reqwest::blocking::{RequestBuilder, Response};
use reqwest::{Method, StatusCode};
use serde::Serialize;
use serde_json::Value;

use super::misuse;
use crate::net::shown;

#[derive(Args, Default)]
pub struct Client {
    /// The daemon's address
    #[arg(long, env = "TIDINGS_URL", default_value = "http://127.0.0.1:7400", global = true)]
    url: String,
    /// An API token, once the daemon has accounts; prefer the variable, which other users cannot see
    #[arg(long, env = "TIDINGS_TOKEN", hide_env_values = true, global = true)]
    token: Option<String>,
    #[arg(skip)]
    http: OnceLock<reqwest::blocking::Client>,
}

impl Client {
    pub fn at(address: std::net::SocketAddr) -> Self {
        Self { url: format!("http://{address}"), ..Self::default() }
    }

    pub fn profile_path(id: &str, rest: &str) -> Result<String> {
        crate::profile::check_id(id).map_err(misuse)?;
        Ok(format!("/v1/profiles/{id}{rest}"))
    }

    fn request(&self, method: Method, path: &str) -> Result<RequestBuilder> {
        let http = match self.http.get() {
            Some(http) => http,
            None => {
                let made = reqwest::blocking::Client::builder()
                    .no_proxy()
                    .timeout(std::time::Duration::from_secs(300))
                    .build()?;
                self.http.get_or_init(|| made)
            }
        };
        let scheme = if self.url.contains("://") { "" } else { "http://" };
        let request = http.request(method, format!("{scheme}{}{path}", self.url.trim_end_matches('/')));
        Ok(self.token.iter().filter(|token| !token.is_empty()).fold(request, RequestBuilder::bearer_auth))
    }

    /// The answer's JSON, or else its text, and whether it is a problem with what was asked.
    fn exchange(&self, request: RequestBuilder) -> Result<(Value, bool)> {
        let answer = send_patiently(request).map_err(|error| {
            let cause = anyhow::Error::from(error.without_url()).root_cause().to_string();
            anyhow!("no daemon answers at {} ({cause}); start `tidings serve`, or give --url", shown(&self.url))
        })?;
        let status = answer.status();
        let body = answer.text().unwrap_or_default();
        let body = serde_json::from_str(&body).unwrap_or(Value::String(body));
        if status.is_success() || status.is_client_error() && body["detail"].is_string() {
            return Ok((body, status.is_client_error()));
        }
        Err(anyhow!("{} answered {status}: {}", shown(&self.url), text(&body["detail"])))
    }

    fn expect(&self, request: RequestBuilder) -> Result<Value> {
        match self.exchange(request)? {
            (problem, true) => Err(misuse(text(&problem["detail"]))),
            (answer, false) => Ok(answer),
        }
    }

    pub fn get(&self, path: &str, query: &impl Serialize) -> Result<Value> {
        self.expect(self.request(Method::GET, path)?.query(query))
    }

    pub fn exists(&self, path: &str) -> Result<bool> {
        Ok(!self.exchange(self.request(Method::GET, path)?)?.1)
    }

    pub fn call(&self, method: Method, path: &str, body: Option<&Value>) -> Result<Value> {
        let request = self.request(method, path)?;
        self.expect(if let Some(body) = body { request.json(body) } else { request })
    }

    pub fn download(&self, path: &str) -> Result<String> {
        self.get(path, &()).map(|body| text(&body))
    }

    pub fn upload(&self, path: &str, bytes: Vec<u8>) -> Result<Value> {
        self.expect(self.request(Method::POST, path)?.body(bytes))
    }

    /// Posts JSON or JSON Lines, and gives the receipt even if everything was refused.
    pub fn submit(&self, path: &str, body: String) -> Result<Value> {
        match self.exchange(self.request(Method::POST, path)?.header("content-type", "application/json").body(body))? {
            (problem, true) if !problem["refused"].is_array() => Err(misuse(text(&problem["detail"]))),
            (receipt, _) => Ok(receipt),
        }
    }

    /// Hands each page of a listing to `take`, and gives the last.
    pub fn pages(
        &self,
        path: &str,
        query: &[(&str, Option<String>)],
        mut after: Option<String>,
        mut take: impl FnMut(&Value) -> Result<()>,
    ) -> Result<Value> {
        loop {
            let page = self.get(path, &[query, &[("limit", Some("1000".into())), ("after", after)]].concat())?;
            take(&page)?;
            if page["more"] != true {
                return Ok(page);
            }
            after = Some(text(&page["next"]));
        }
    }
}

/// Waits its turn, for up to five minutes, at a daemon that has more items in hand than it can hold.
fn send_patiently(request: RequestBuilder) -> reqwest::Result<Response> {
    for _ in 0..300 {
        match request.try_clone().map(RequestBuilder::send).transpose()? {
            Some(answer) if answer.status() != StatusCode::TOO_MANY_REQUESTS => return Ok(answer),
            _ => std::thread::sleep(std::time::Duration::from_secs(1)),
        }
    }
    request.send()
}

/// A JSON value as it reads in a table.
pub fn text(value: &Value) -> String {
    tidings_match::item::scalar_text(value).unwrap_or_default().into_owned()
}

pub fn elements(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}
