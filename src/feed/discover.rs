//! Feed discovery: finds what to poll, given an address that a person typed.

use tidings_formats::feed::Listing;
use tidings_formats::feed::page::{self, Page};
use tidings_formats::feed::{link, syndication};
use url::Url;

use super::http::{Body, run_blocking, with_timeout};
use super::{FeedKind, FetchError, FetchFailure, Fetcher, Validators};

/// The paths at which common site generators put a feed.
const COMMON_FEED_PATHS: [&str; 6] = ["feed", "rss", "feed.xml", "atom.xml", "rss.xml", "index.xml"];

#[derive(Debug)]
pub struct Discovered {
    pub url: String,
    pub kind: FeedKind,
    /// The title of the feed or page, or else the host's name.
    pub title: String,
}

impl Discovered {
    fn new(url: &Url, kind: FeedKind, listing: Listing) -> Self {
        let title = listing.title.unwrap_or_else(|| url.host_str().unwrap_or_default().to_owned());
        Self { url: url.to_string(), kind, title }
    }
}

enum Content {
    Feed(Listing),
    Page(Page),
}

struct Visit {
    /// The URL to store: the one that was requested, unless it redirects permanently.
    url: Url,
    /// Where the redirects ended.
    final_url: Url,
    content: Content,
}

impl Fetcher {
    /// Returns the first of these that exists: a feed at `address`, a feed that the page advertises, a feed at a common
    /// path, or the page itself. The scheme is optional, and `feed://` is accepted.
    pub async fn discover(&self, address: &str) -> Result<Discovered, FetchFailure> {
        let (url, plain) = link::parse_user_input(address).map_err(FetchError::Url)?;
        with_timeout(self.timeout, async {
            let Visit { url, final_url, content } = self.visit(&url, plain.as_ref()).await?;
            let page = match content {
                Content::Feed(listing) => return Ok(Discovered::new(&url, FeedKind::Feed, listing)),
                Content::Page(page) => page,
            };
            let advertised = page.feeds.len();
            let mut first_error = None;
            for (at, candidate) in candidates(page.feeds, &final_url).iter().enumerate() {
                match self.visit(candidate, None).await {
                    Ok(Visit { url, content: Content::Feed(listing), .. }) => {
                        return Ok(Discovered::new(&url, FeedKind::Feed, listing));
                    }
                    Err(error) if at < advertised && first_error.is_none() => first_error = Some(error),
                    _ => {}
                }
            }
            // Report a broken advertised feed. Watching the page instead would look healthy but find fewer entries.
            if let Some(cause) = first_error {
                return Err(FetchError::AdvertisedFeed(cause.into()));
            }
            self.robots.admit(url.clone()).await?;
            self.robots.admit(final_url).await?;
            Ok(Discovered::new(&url, FeedKind::Page, page.listing))
        })
        .await
        .map_err(FetchFailure::from)
    }

    /// Fetches and parses `url`. `fallback` is tried only if that request fails, or gets no response in half the time
    /// limit.
    async fn visit(&self, url: &Url, fallback: Option<&Url>) -> Result<Visit, FetchError> {
        let none = Validators::default();
        let (asked, fetched) = match fallback {
            None => (url, self.client.get(url, &none).await?),
            Some(fallback) => match with_timeout(self.timeout / 2, self.client.get(url, &none)).await {
                Ok(fetched) => (url, fetched),
                Err(failure) => (fallback, self.client.get(fallback, &none).await.map_err(|_| failure)?),
            },
        };
        let url = fetched.moved_to().unwrap_or(asked).clone();
        let final_url = fetched.url.clone();
        let body = fetched.body().await?;
        let content = run_blocking(move || parse(&body)).await?;
        Ok(Visit { url, final_url, content })
    }
}

fn parse(body: &Body) -> Result<Content, FetchError> {
    let text = body.text()?;
    if syndication::is_feed(&text) {
        return Ok(Content::Feed(syndication::read(&text, &body.url)?));
    }
    match body.html() {
        Ok(html) => Ok(Content::Page(page::read(&html, &body.url))),
        Err(FetchError::NotAPage { media_type }) => Err(FetchError::NotAPageOrFeed { media_type }),
        Err(other) => Err(other),
    }
}

/// Returns the URLs at which to look for a feed, advertised ones first. The common paths are tried below the page
/// rather than at the site's root, because a user who names one section does not want the whole site.
fn candidates(advertised: Vec<Url>, page: &Url) -> Vec<Url> {
    let is_file = page.path().rsplit('/').next().is_some_and(|last| last.contains('.'));
    let mut folder = page.clone();
    if !is_file && !page.path().ends_with('/') {
        folder.set_path(&format!("{}/", page.path()));
    }
    let usual = COMMON_FEED_PATHS.iter().filter_map(|path| link::resolve(&folder, path));
    advertised.into_iter().chain(usual).map(|url| link::with_credentials(url, page)).collect()
}
