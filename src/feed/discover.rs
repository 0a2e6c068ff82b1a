//! From an address that a person typed to something that can be polled.

use tidings_formats::feed::Listing;
use tidings_formats::feed::page::{self, Page};
use tidings_formats::feed::{link, syndication};
use url::Url;

use super::http::{blocking, within};
use super::{Failure, Fetcher, Kind, Validators};

/// Where the common generators put a feed.
const USUAL_PATHS: [&str; 6] = ["feed", "rss", "feed.xml", "atom.xml", "rss.xml", "index.xml"];

#[derive(Debug)]
pub struct Found {
    pub url: String,
    pub kind: Kind,
    /// The host's name, for want of another.
    pub title: String,
}

impl Found {
    fn new(url: &Url, kind: Kind, listing: Listing) -> Self {
        let title = listing.title.unwrap_or_else(|| url.host_str().unwrap_or_default().to_owned());
        Self { url: url.to_string(), kind, title }
    }
}

enum Content {
    Feed(Listing),
    Page(Page),
}

struct Visit {
    /// The address to keep: the one asked for, unless it has moved for good.
    url: Url,
    /// Where the redirects ended.
    reached: Url,
    content: Content,
}

impl Fetcher {
    /// By the feed's address or the site's (scheme optional, `feed://` accepted): the feed itself, else one that
    /// the page advertises, else one at a usual path, else the page.
    pub async fn discover(&self, address: &str) -> Result<Found, Failure> {
        let (url, plain) = link::typed(address)?;
        within(self.timeout, async {
            let Visit { url, reached, content } = self.visit(&url, plain.as_ref()).await?;
            let page = match content {
                Content::Feed(listing) => return Ok(Found::new(&url, Kind::Feed, listing)),
                Content::Page(page) => page,
            };
            let (advertised, mut failure) = (page.feeds.len(), None);
            for (at, candidate) in candidates(page.feeds, &reached).iter().enumerate() {
                match self.visit(candidate, None).await {
                    Ok(Visit { url, content: Content::Feed(listing), .. }) => {
                        return Ok(Found::new(&url, Kind::Feed, listing));
                    }
                    Err(fault) if at < advertised => _ = failure.get_or_insert(fault),
                    _ => {}
                }
            }
            // Watching the page instead would look healthy, and find less.
            if let Some(Failure { reason, retry_after }) = failure {
                return Err(Failure {
                    reason: format!("the page names a feed that cannot be read: {reason}"),
                    retry_after,
                });
            }
            self.robots.admit(url.clone()).await?;
            self.robots.admit(reached).await?;
            Ok(Found::new(&url, Kind::Page, page.listing))
        })
        .await
    }

    /// `fallback` is tried only if `url` gives no answer at all in half the time.
    async fn visit(&self, url: &Url, fallback: Option<&Url>) -> Result<Visit, Failure> {
        let none = Validators::default();
        let (asked, answer) = match fallback {
            None => (url, self.client.get(url, &none).await?),
            Some(fallback) => match within(self.timeout / 2, self.client.get(url, &none)).await {
                Ok(answer) => (url, answer),
                Err(failure) => (fallback, self.client.get(fallback, &none).await.map_err(|_| failure)?),
            },
        };
        let (url, reached) = (answer.moved_to().unwrap_or(asked).clone(), answer.url.clone());
        let body = answer.body().await?;
        let content = blocking(move || match body.text()? {
            text if syndication::is_feed(&text) => syndication::read(&text, &body.url).map(Content::Feed),
            _ => Ok(Content::Page(page::read(&body.html().map_err(|what| what + " or a feed")?, &body.url))),
        })
        .await?;
        Ok(Visit { url, reached, content })
    }
}

/// The usual paths are tried below the page, not at the site's root: whoever names a section does not want it all.
fn candidates(advertised: Vec<Url>, page: &Url) -> Vec<Url> {
    let is_file = page.path().rsplit('/').next().is_some_and(|last| last.contains('.'));
    let mut folder = page.clone();
    if !is_file && !page.path().ends_with('/') {
        folder.set_path(&format!("{}/", page.path()));
    }
    let usual = USUAL_PATHS.iter().filter_map(|path| link::resolve(&folder, path));
    advertised.into_iter().chain(usual).map(|url| link::with_credentials(url, page)).collect()
}
