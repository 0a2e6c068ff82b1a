//! Feeds and watched pages: finding them, fetching them, and turning their entries into items.
//!
//! Nothing here remembers a feed. The caller keeps each one's [`Validators`] and the keys it has seen.

mod article;
mod charset;
mod discover;
mod entry;
mod fetcher;
mod http;
mod inline;
mod key;
mod link;
mod markup;
mod mend;
pub mod opml;
mod page;
mod robots;
mod syndication;
#[cfg(test)]
mod tests;

use article::Article;
pub use entry::Entry;
pub use fetcher::{Fetcher, Kind, Polled};
pub use http::{Failure, Validators};

/// An address as a person or a file gave it, in the form in which it is polled.
pub fn address(given: &str) -> Result<String, String> {
    link::typed(given).map(|(url, _)| url.into())
}
