//! Parsing RSS, Atom and JSON feeds, OPML files, and the links and articles of web pages. The caller does the fetching.

mod article;
pub mod charset;
mod entry;
mod error;
mod inline;
mod key;
pub mod link;
mod markup;
pub mod opml;
pub mod page;
mod repair;
pub mod syndication;
#[cfg(test)]
mod tests;

pub use article::Article;
pub use entry::{Entry, Listing};
pub use error::{FeedError, OpmlError, UrlError};
