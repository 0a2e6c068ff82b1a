//! The HTTP client for commands that call a running daemon.

use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::Args;
use reqwest::blocking::{RequestBuilder, Response};
use reqwest::{Method, StatusCode};
use serde::Serialize;
use serde_json::Value;

use super::usage_error;
use crate::net::redacted_origin;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(300);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const MAX_RETRIES: usize = 300;

/// A response from the daemon. The value is its JSON body, or its text as a JSON string.
enum Reply {
    Success(Value),
    /// A 4xx response whose body has a `detail` message.
    ClientError(Value),
}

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

    /// Validates a profile's id, and returns its API path followed by `rest`.
    pub fn profile_path(id: &str, rest: &str) -> Result<String> {
        crate::profile::check_id(id).map_err(usage_error)?;
        Ok(format!("/v1/profiles/{id}{rest}"))
    }

    fn request(&self, method: Method, path: &str) -> Result<RequestBuilder> {
        let http = match self.http.get() {
            Some(http) => http,
            None => {
                let client = reqwest::blocking::Client::builder().no_proxy().timeout(REQUEST_TIMEOUT).build()?;
                self.http.get_or_init(|| client)
            }
        };
        let scheme = if self.url.contains("://") { "" } else { "http://" };
        let request = http.request(method, format!("{scheme}{}{path}", self.url.trim_end_matches('/')));
        Ok(match &self.token {
            Some(token) if !token.is_empty() => request.bearer_auth(token),
            _ => request,
        })
    }

    /// Sends a request. Fails if the daemon is unreachable, or if the response is neither kind of [`Reply`].
    fn send(&self, request: RequestBuilder) -> Result<Reply> {
        let response = send_with_retries(request).map_err(|error| {
            let cause = anyhow::Error::from(error.without_url()).root_cause().to_string();
            anyhow!(
                "no daemon answers at {} ({cause}); start `tidings serve`, or give --url",
                redacted_origin(&self.url)
            )
        })?;
        let status = response.status();
        let body = response.text().unwrap_or_default();
        let body = serde_json::from_str(&body).unwrap_or(Value::String(body));
        if status.is_success() {
            return Ok(Reply::Success(body));
        }
        if status.is_client_error() && body["detail"].is_string() {
            return Ok(Reply::ClientError(body));
        }
        Err(anyhow!("{} answered {status}: {}", redacted_origin(&self.url), text(&body["detail"])))
    }

    fn send_expecting_success(&self, request: RequestBuilder) -> Result<Value> {
        match self.send(request)? {
            Reply::ClientError(problem) => Err(usage_error(text(&problem["detail"]))),
            Reply::Success(response) => Ok(response),
        }
    }

    pub fn get(&self, path: &str, query: &impl Serialize) -> Result<Value> {
        self.send_expecting_success(self.request(Method::GET, path)?.query(query))
    }

    pub fn exists(&self, path: &str) -> Result<bool> {
        Ok(matches!(self.send(self.request(Method::GET, path)?)?, Reply::Success(_)))
    }

    pub fn call(&self, method: Method, path: &str, body: Option<&Value>) -> Result<Value> {
        let request = self.request(method, path)?;
        self.send_expecting_success(if let Some(body) = body { request.json(body) } else { request })
    }

    pub fn download(&self, path: &str) -> Result<String> {
        self.get(path, &()).map(|body| text(&body))
    }

    pub fn upload(&self, path: &str, bytes: Vec<u8>) -> Result<Value> {
        self.send_expecting_success(self.request(Method::POST, path)?.body(bytes))
    }

    /// Posts JSON or JSON Lines. Returns the receipt even if the daemon rejected every record.
    pub fn submit(&self, path: &str, body: String) -> Result<Value> {
        match self.send(self.request(Method::POST, path)?.header("content-type", "application/json").body(body))? {
            Reply::ClientError(problem) if !problem["refused"].is_array() => Err(usage_error(text(&problem["detail"]))),
            Reply::Success(receipt) | Reply::ClientError(receipt) => Ok(receipt),
        }
    }

    /// Passes each page of a listing to `visit`, starting at the cursor `after`. Returns the last page.
    pub fn pages(
        &self,
        path: &str,
        query: &[(&str, Option<String>)],
        mut after: Option<String>,
        mut visit: impl FnMut(&Value) -> Result<()>,
    ) -> Result<Value> {
        loop {
            let page = self.get(path, &[query, &[("limit", Some("1000".into())), ("after", after)]].concat())?;
            visit(&page)?;
            if page["more"] != true {
                return Ok(page);
            }
            after = Some(text(&page["next"]));
        }
    }
}

/// Sends a request, and repeats it for about five minutes while an overloaded daemon responds with 429.
fn send_with_retries(request: RequestBuilder) -> reqwest::Result<Response> {
    for _ in 0..MAX_RETRIES {
        if let Some(attempt) = request.try_clone() {
            let response = attempt.send()?;
            if response.status() != StatusCode::TOO_MANY_REQUESTS {
                return Ok(response);
            }
        }
        std::thread::sleep(RETRY_INTERVAL);
    }
    request.send()
}

/// Returns a JSON scalar as text without quotes, or an empty string for any other value.
pub fn text(value: &Value) -> String {
    tidings_match::item::scalar_text(value).unwrap_or_default().into_owned()
}

/// Returns the elements of a JSON array, or an empty slice for any other value.
pub fn elements(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}
