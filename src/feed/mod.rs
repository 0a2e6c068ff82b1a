//! Feeds and watched pages: finding them, fetching them, and turning their entries into items.
//!
//! Nothing here remembers a feed. The caller keeps each one's [`Validators`] and the keys it has seen.

mod discover;
mod error;
mod fetcher;
mod http;
mod robots;
#[cfg(test)]
mod tests;

pub use error::Failure;
pub use fetcher::{Fetcher, Kind, Polled};
pub use http::Validators;

use error::FetchError;
use tidings_formats::feed::{UrlError, link};

/// An address as a person or a file gave it, in the form in which it is polled.
pub fn address(given: &str) -> Result<String, UrlError> {
    link::typed(given).map(|(url, _)| url.into())
}
