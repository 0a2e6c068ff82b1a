use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use axum::Router;
use axum::extract::Path;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{Html, IntoResponse, Redirect};
use axum::routing::{MethodRouter, get};

use super::discover::Discovered;
use super::*;
use crate::net::AddressGuard;

const FEED: &str = "<rss version='2.0'><channel><title>Wire</title>\
    <item><title>One</title><link>/1</link></item></channel></rss>";

fn fetcher_for(network: &str, timeout: Duration) -> Fetcher {
    crate::net::install_tls();
    Fetcher::new(AddressGuard([network.parse().unwrap()].into()), timeout).unwrap()
}

fn fetcher() -> Fetcher {
    fetcher_for("127.0.0.1", Duration::from_secs(120))
}

async fn serve_on(host: &str, routes: Router) -> String {
    let listener = tokio::net::TcpListener::bind((host, 0)).await.unwrap();
    let address = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async { axum::serve(listener, routes).await });
    address
}

async fn serve<const N: usize>(routes: [(&str, MethodRouter); N]) -> String {
    serve_on("127.0.0.1", routes.into_iter().fold(Router::new(), |all, (path, route)| all.route(path, route))).await
}

fn always(answer: impl IntoResponse + Clone + Send + Sync + 'static) -> MethodRouter {
    get(move || std::future::ready(answer.clone()))
}

fn counted(count: &Arc<AtomicUsize>, answer: &'static str) -> MethodRouter {
    let count = count.clone();
    get(move || {
        count.fetch_add(1, SeqCst);
        std::future::ready(answer)
    })
}

async fn poll(url: String) -> Result<PollResult, FetchFailure> {
    fetcher().poll(&url, FeedKind::Feed, &Validators::default()).await
}

#[tokio::test]
async fn an_unchanged_feed_is_not_sent_again() {
    const DATE: &str = "Mon, 02 Mar 2026 09:30:00 GMT";
    let feed = get(async |headers: HeaderMap| match (headers.get("if-none-match"), headers.get("if-modified-since")) {
        (Some(etag), Some(date)) if etag == "\"1\"" && date == DATE => StatusCode::NOT_MODIFIED.into_response(),
        _ => ([("etag", "\"1\""), ("last-modified", DATE)], FEED).into_response(),
    });
    let url = serve([("/", feed)]).await;
    let first = poll(url.clone()).await.unwrap();
    assert_eq!((first.title.as_deref(), first.entries.len(), first.moved_to), (Some("Wire"), 1, None));
    // The poll is spawned to check that its future is `Send`, as the daemon requires.
    let validators = first.validators.clone();
    let second =
        tokio::spawn(async move { fetcher().poll(&url, FeedKind::Feed, &validators).await }).await.unwrap().unwrap();
    assert_eq!((second.entries.len(), second.validators), (0, first.validators));
}

#[tokio::test]
async fn an_error_carries_retry_after_and_no_secret() {
    let site = serve([("/secret", always((StatusCode::TOO_MANY_REQUESTS, [("retry-after", "120")])))]).await;
    let failure = poll(site.replace("//", "//me:secret@") + "/secret?secret").await.unwrap_err();
    assert_eq!(failure.reason, "answered 429 Too Many Requests");
    assert_eq!(failure.retry_after, Some(Duration::from_secs(120)));
    let failure = poll(site.replace("http://", "https://me:secret@") + "/secret?secret").await.unwrap_err();
    assert!(!failure.reason.contains("secret"), "{}", failure.reason);
}

#[tokio::test]
async fn five_redirects_are_followed_and_only_permanent_ones_move_a_feed() {
    let countdown = get(async |Path(n): Path<u8>| match n {
        0 => FEED.into_response(),
        n => Redirect::permanent(&format!("/{}", n - 1)).into_response(),
    });
    let (lent, ftp) = (always(Redirect::temporary("/1")), always(Redirect::to("ftp://127.0.0.1/")));
    let site = serve([("/{n}", countdown), ("/lent", lent), ("/ftp", ftp)]).await;
    assert_eq!(poll(format!("{site}/5")).await.unwrap().moved_to, Some(format!("{site}/0")));
    assert_eq!(poll(format!("{site}/lent")).await.unwrap().moved_to, None);
    assert!(poll(format!("{site}/6")).await.unwrap_err().reason.contains("more than 5"));
    assert!(poll(format!("{site}/ftp")).await.unwrap_err().reason.contains("not an http(s) address"));
}

#[tokio::test]
async fn no_route_leads_to_a_private_address() {
    let visits = Arc::default();
    let inner = serve_on("127.0.0.2", Router::new().fallback(counted(&visits, FEED))).await;
    let advert = Html(format!("<link rel=alternate type=application/rss+xml href={inner}>"));
    let site = serve([("/", always(advert)), ("/away", always(Redirect::to(&inner)))]).await;
    let by_name = site.replace("127.0.0.1", "localhost");
    for failure in [
        poll(inner).await.unwrap_err(),
        poll(format!("{site}/away")).await.unwrap_err(),
        fetcher().article(&format!("{site}/away")).await.unwrap_err(),
        fetcher_for("127.0.0.2", Duration::from_secs(60)).discover(&by_name).await.unwrap_err(),
    ] {
        assert!(failure.reason.contains("private address"), "{}", failure.reason);
    }
    assert!(fetcher().discover(&site).await.unwrap_err().reason.contains("private address"));
    assert_eq!(visits.load(SeqCst), 0);
}

#[tokio::test]
async fn credentials_stay_with_their_origin() {
    let echo =
        || get(async |headers: HeaderMap| FEED.replace("Wire", &headers.contains_key("authorization").to_string()));
    let other = serve([("/", echo())]).await;
    let site = serve([("/", echo()), ("/in", always(Redirect::to("/"))), ("/out", always(Redirect::to(&other)))]).await;
    let private = site.replace("//", "//me:pw@");
    let inside = poll(format!("{private}/in")).await.unwrap();
    assert_eq!((inside.title.as_deref(), &inside.entries[0].url), (Some("true"), &Some(format!("{site}/1"))));
    assert_eq!(poll(format!("{private}/out")).await.unwrap().title.as_deref(), Some("false"));
}

#[tokio::test]
async fn the_size_limit_holds_after_decompression() {
    let gzip = |bytes: &[u8], times: usize| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(bytes).unwrap();
        always(([("content-encoding", "gzip")], encoder.finish().unwrap().repeat(times)))
    };
    let (bomb, large) = (gzip(&vec![b' '; 1 << 20], 1000), always(vec![b' '; 17 << 20]));
    let site = serve([("/", gzip(FEED.as_bytes(), 1)), ("/bomb", bomb), ("/large", large)]).await;
    assert_eq!(poll(site.clone()).await.unwrap().entries[0].title, "One");
    for path in ["bomb", "large"] {
        assert_eq!(poll(format!("{site}/{path}")).await.unwrap_err().reason, "the answer is larger than 16 MiB");
    }
}

#[tokio::test]
async fn one_time_limit_covers_every_hop() {
    let slow = get(async || {
        tokio::time::sleep(Duration::from_millis(100)).await;
        Redirect::to("/")
    });
    let (site, fetcher) = (serve([("/", slow)]).await, fetcher_for("127.0.0.1", Duration::from_millis(250)));
    assert_eq!(
        fetcher.poll(&site, FeedKind::Feed, &Validators::default()).await.unwrap_err().reason,
        "timed out after 250ms"
    );
}

#[tokio::test]
async fn a_declared_encoding_is_applied_once() {
    let feed = format!("<?xml version='1.0' encoding='KOI8-R'?>{}", FEED.replace("One", "Нефть"));
    let site = serve([("/", always(encoding_rs::KOI8_R.encode(&feed).0.into_owned()))]).await;
    assert_eq!(poll(site).await.unwrap().entries[0].title, "Нефть");
}

#[tokio::test]
async fn discovery_prefers_a_feed_and_settles_for_the_page() {
    let advert = "<base href=/x/><link rel=alternate type=application/rss+xml href=gone>\
        <LINK REL='Alternate' TYPE='application/atom+xml' href=wire>";
    let site = serve([
        ("/", always(Html(advert))),
        ("/x/wire", always(Html(FEED))),
        ("/blog", always(Html("<p>Blog"))),
        ("/blog/feed", always(Html("<p>Not found"))),
        ("/blog/index.xml", always(FEED)),
        ("/press", always(Html("<title>Press</title>"))),
        ("/broken", always(&FEED[..40])),
        ("/pdf", always(([("content-type", "application/pdf")], "%PDF"))),
    ])
    .await;
    for (address, path, kind, title) in [
        (site.replace("http:", "feed:") + "/x/wire", "/x/wire", FeedKind::Feed, "Wire"),
        (site.replace("http://", ""), "/x/wire", FeedKind::Feed, "Wire"),
        (format!("{site}/blog"), "/blog/index.xml", FeedKind::Feed, "Wire"),
        (format!("{site}/press"), "/press", FeedKind::Page, "Press"),
    ] {
        let found: Discovered = tokio::spawn(async move { fetcher().discover(&address).await }).await.unwrap().unwrap();
        assert_eq!((found.url, found.kind, &*found.title), (format!("{site}{path}"), kind, title));
    }
    for (path, cause) in [("broken", "cut short"), ("pdf", "not a web page or a feed"), ("none", "404")] {
        assert!(fetcher().discover(&format!("{site}/{path}")).await.unwrap_err().reason.contains(cause), "{cause}");
    }
}

#[tokio::test]
async fn a_watched_page_lists_each_link_once() {
    let page = "<nav><a href=/about>About</a></nav><a href=#top>Top</a><a href=mailto:a@example.org>Mail</a>\
        <a href=/2><img src=x></a><a href='/2?utm_medium=x'><h2>Oil &amp; gas</h2>to<b>day</b></a>\
        <a href=/2#talk>More</a><script>'<a href=/3>'</script><a href=/1><img alt=Older>";
    let site = serve([("/", always(Html(page)))]).await;
    let polled = fetcher().poll(&site, FeedKind::Page, &Validators::default()).await.unwrap();
    let links: Vec<_> = polled.entries.iter().map(|entry| (&*entry.title, entry.url.clone().unwrap())).collect();
    assert_eq!(links, [("Older", format!("{site}/1")), ("Oil & gas today", format!("{site}/2"))]);
}

#[tokio::test]
async fn robots_txt_applies_to_pages_and_articles_but_not_feeds() {
    let (reads, visits) = (Arc::default(), Arc::default());
    let rules = "User-agent: *\nDisallow:\n\nUser-agent: Tidings\nDisallow: /\nAllow: /open*$\n";
    let site = serve([
        ("/robots.txt", counted(&reads, rules)),
        ("/open", always(Html("<p>Text"))),
        ("/open-door", always(Redirect::to("/shut"))),
        ("/shut", counted(&visits, FEED)),
        ("/page", always(Html("<p>Text"))),
    ])
    .await;
    let (fetcher, none) = (fetcher(), Validators::default());
    assert_eq!(fetcher.article(&format!("{site}/open")).await.unwrap().text, "Text");
    for failure in [
        fetcher.article(&format!("{site}/open-door")).await.unwrap_err(),
        fetcher.poll(&format!("{site}/shut"), FeedKind::Page, &none).await.unwrap_err(),
        fetcher.discover(&format!("{site}/page")).await.unwrap_err(),
    ] {
        assert!(failure.reason.contains("robots.txt does not allow"), "{}", failure.reason);
    }
    assert_eq!((reads.load(SeqCst), visits.load(SeqCst)), (1, 0));
    assert!(fetcher.poll(&format!("{site}/shut"), FeedKind::Feed, &none).await.is_ok());
}

#[tokio::test]
async fn a_failing_robots_txt_allows_nothing() {
    let down = always((StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "60")]));
    let site = serve([("/robots.txt", down), ("/", always(Html("<p>Text")))]).await;
    let failure = tokio::spawn(async move { fetcher().article(&site).await }).await.unwrap().unwrap_err();
    assert_eq!(failure.reason, "could not read the site's robots.txt: answered 503 Service Unavailable");
    assert_eq!(failure.retry_after, Some(Duration::from_secs(60)));
}
