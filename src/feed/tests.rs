use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use axum::Router;
use axum::extract::Path;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{Html, IntoResponse, Redirect};
use axum::routing::{MethodRouter, get};
use serde_json::{Value, json};

use super::discover::Found;
use super::*;
use crate::net::Guard;

const FEED: &str = "<rss version='2.0'><channel><title>Wire</title>\
    <item><title>One</title><link>/1</link></item></channel></rss>";

fn fetcher_for(network: &str, timeout: Duration) -> Fetcher {
    crate::net::install_tls();
    Fetcher::new(Guard([network.parse().unwrap()].into()), timeout).unwrap()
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

async fn poll(url: String) -> Result<Polled, Failure> {
    fetcher().poll(&url, Kind::Feed, &Validators::default()).await
}

fn entries(feed: &str) -> Result<Vec<Entry>, String> {
    let address = "https://me:pw@example.org/news/feed?token=1".parse().unwrap();
    syndication::read(feed, &address).map(|listing| listing.entries)
}

fn rss(items: &[&str]) -> Vec<Entry> {
    let items: String = items.iter().map(|item| format!("<item>{item}</item>")).collect();
    entries(&format!("<rss version='2.0'><channel><link>https://example.org/news</link>{items}</channel></rss>"))
        .unwrap()
}

fn fields(entry: &Entry) -> Value {
    let item = entry.clone().into_item("Wire", "", "2026-03-02T00:00:00Z".parse().unwrap()).unwrap();
    serde_json::to_value(item).unwrap()
}

/// The titles that a caller who remembers keys would take from these fetches.
fn taken(fetches: &[&[&str]]) -> String {
    let mut seen = std::collections::HashSet::new();
    let new = fetches.iter().flat_map(|items| rss(items)).filter(|entry| seen.insert(entry.key.clone()));
    new.map(|entry| entry.title).collect()
}

#[test]
fn an_entry_becomes_a_plain_text_item() {
    let entries = rss(&["<guid>7</guid><title>a &lt; b, AT&T &lt;U&gt;</title><comments>/talk</comments>\
        <link>story?a=1&b=2</link><author>ann@example.org (Ann)</author><category>Oil</category>\
        <description><![CDATA[<p>Crude\n <b>oil</b> & gas</p><p>rose</p>]]></description>\
        <pubDate>Sun, 01 Mar 2026 04:30:00 EST</pubDate>"]);
    // The key is the start of `printf '7\0example.org/news/story?a=1&b=2#' | sha256sum`, and must never change.
    let expected = json!({"id": "ed6867563c665cad79eab796dcee1f0e", "source": "Wire", "title": "a < b, AT&T <U>",
        "body": "Crude oil & gas\nrose", "url": "https://example.org/news/story?a=1&b=2", "author": "Ann",
        "published": "2026-03-01T09:30:00Z", "tags": ["Oil"], "format": "text"});
    assert_eq!(fields(&entries[0]), expected);
}

#[test]
fn rss_titles_lose_only_real_markup() {
    for (given, title) in [("It&#8217;s <U>", "It’s <U>"), ("<em>Oil</em> up", "Oil up"), ("x<y", "x<y")] {
        assert_eq!(rss(&[&format!("<title><![CDATA[{given}]]></title>")])[0].title, title);
    }
}

#[test]
fn a_name_may_touch_its_address_in_any_script() {
    let given = ["yamada@example.org　山田", "山田　yamada@example.org", "<![CDATA[yamada@example.org　山田]]>"];
    for given in given {
        assert_eq!(rss(&[&format!("<title>A</title><author>{given}</author>")])[0].author, "山田");
    }
}

#[test]
fn atom_keeps_its_types_and_bases() {
    let entries = entries(
        "<feed xmlns='http://www.w3.org/2005/Atom' xmlns:media='http://search.yahoo.com/mrss/' xml:base='/blog/'>
        <entry xml:base='2026/'><title>The &lt;/div&gt; tag</title><link rel='edit' href='edit'/>
          <link type='application/pdf' href='a.pdf'/><link href='a'/><summary>Short</summary>
          <content type='xhtml'><div xmlns='http://www.w3.org/1999/xhtml'><p>1 &lt; 2</p></div></content></entry>
        <entry><title type='html'>&lt;b&gt;B&lt;/b&gt;</title><link href='javascript:x()'/>
          <media:group><media:description>Film</media:description></media:group></entry></feed>",
    )
    .unwrap();
    let seen: Vec<_> = entries.iter().map(|entry| (&*entry.title, &*entry.body, entry.url.as_deref())).collect();
    assert_eq!(seen, [("B", "Film", None), ("The </div> tag", "1 < 2", Some("https://example.org/blog/2026/a"))]);
}

#[test]
fn json_feeds_may_number_their_entries() {
    let feed = json!({"version": "https://jsonfeed.org/version/1.1", "title": "J",
        "items": [{"id": 1, "url": "/1", "content_text": "a <br> &#98;"}]});
    let entry = &entries(&feed.to_string()).unwrap()[0];
    assert_eq!((&*entry.body, entry.url.as_deref()), ("a <br> b", Some("https://example.org/1")));
}

#[test]
fn an_entry_with_no_link_falls_back_but_never_on_the_feed() {
    for (item, url) in [
        ("<guid>https://example.org/1</guid>", Some("https://example.org/1")),
        ("<enclosure url='/1.mp3' type='audio/mpeg'/>", Some("https://example.org/1.mp3")),
        ("<title>A</title><link> </link>", None),
    ] {
        assert_eq!(rss(&[item])[0].url.as_deref(), url);
    }
}

#[test]
fn dates_order_the_entries_and_never_lie_ahead() {
    let dated = |date| format!("<title>{date}</title><pubDate>{date}</pubDate>");
    let entries = rss(&[&dated("mer, 16 nov 2022 00:00:00 +0000"), &dated("2099-01-01"), &dated("2020-01-01")]);
    let dates: Vec<_> = entries.iter().map(|entry| fields(entry)["published"].clone()).collect();
    assert_eq!(dates, ["2020-01-01T00:00:00Z", "2022-11-16T00:00:00Z", "2026-03-02T00:00:00Z"]);
    for date in ["", "soon", "Mon, 01 Jan 0001 00:00:00 +0000"] {
        assert_eq!(fields(&rss(&[&format!("<link>/1</link>{}", dated(date))])[0]).get("published"), None);
    }
}

#[test]
fn changes_to_an_entry_do_not_repeat_it() {
    for (first, second) in [
        ("<guid>1</guid><link>/a</link>", "<guid>1</guid><link>/a</link><pubDate>2026-01-01</pubDate>"),
        ("<guid>1</guid>", "<guid> 1 </guid><description>More</description>"),
        ("<link>/a?p=1&utm_source=x</link>", "<link>http://www.example.org/a/?fbclid=y&p=1#xtor=RSS-1</link>"),
        ("<guid>https://example.org/a?utm_id=1</guid>", "<guid>https://example.org/a?utm_id=2</guid>"),
    ] {
        assert_eq!(taken(&[&[&format!("<title>A</title>{first}")], &[&format!("<title>B</title>{second}")]]), "A");
    }
    let stamped = |day| format!("<title>A</title><pubDate>2026-01-0{day}</pubDate>");
    assert_eq!(taken(&[&[&stamped(1), &stamped(1)], &[&stamped(2)]]), "A");
}

#[test]
fn entries_that_share_a_name_are_each_taken_once() {
    for shared in ["", "<link>/status</link>", "<guid>1</guid>", "<guid>1</guid><link>/status</link>"] {
        let [a, b, c] = ["A", "B", "C"].map(|title| format!("<title>{title}</title>{shared}"));
        assert_eq!(taken(&[&[&a], &[&b, &a], &[&c, &b, &a], &[&c, &b], &[&c]]), "ABC", "{shared}");
    }
}

#[test]
fn a_reused_id_or_a_link_to_the_site_loses_nothing() {
    for rest in [
        "<guid>1</guid><link>/?p=@</link>",
        "<link>/log#@</link>",
        "<guid>@</guid><link>/a</link>",
        "<link>/news/</link>",
    ] {
        let [a, b, c] = ["A", "B", "C"].map(|title| format!("<title>@</title>{rest}").replace('@', title));
        assert_eq!(taken(&[&[&a], &[&b], &[&c, &b]]), "ABC", "{rest}");
    }
}

#[test]
fn broken_feeds_are_refused_with_the_cause() {
    for (feed, cause) in [
        ("<rss version='2.0'><channel><title>A</title>", "cut short"),
        ("<rss version='2.0'><channel>\n<item></channel></rss>", "malformed at line 2"),
        ("<!doctype html><html></html>", "not an RSS, Atom or JSON feed"),
        ("{\"error\": 1}", "no `items`"),
        (" ", "empty"),
        (&format!("<feed>{}</feed>", "<entry/>".repeat(20_001)), "more than 20000 entries"),
    ] {
        let reason = entries(feed).unwrap_err();
        assert!(reason.contains(cause), "{reason}");
    }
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
    // Spawned, as the daemon needs a poll to be `Send`.
    let validators = first.validators.clone();
    let second =
        tokio::spawn(async move { fetcher().poll(&url, Kind::Feed, &validators).await }).await.unwrap().unwrap();
    assert_eq!((second.entries.len(), second.validators), (0, first.validators));
}

#[tokio::test]
async fn a_refusal_says_when_to_return_and_keeps_secrets() {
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
        fetcher.poll(&site, Kind::Feed, &Validators::default()).await.unwrap_err().reason,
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
        (site.replace("http:", "feed:") + "/x/wire", "/x/wire", Kind::Feed, "Wire"),
        (site.replace("http://", ""), "/x/wire", Kind::Feed, "Wire"),
        (format!("{site}/blog"), "/blog/index.xml", Kind::Feed, "Wire"),
        (format!("{site}/press"), "/press", Kind::Page, "Press"),
    ] {
        let found: Found = tokio::spawn(async move { fetcher().discover(&address).await }).await.unwrap().unwrap();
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
    let polled = fetcher().poll(&site, Kind::Page, &Validators::default()).await.unwrap();
    let links: Vec<_> = polled.entries.iter().map(|entry| (&*entry.title, entry.url.clone().unwrap())).collect();
    assert_eq!(links, [("Older", format!("{site}/1")), ("Oil & gas today", format!("{site}/2"))]);
}

#[tokio::test]
async fn robots_txt_binds_pages_and_articles_but_not_feeds() {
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
        fetcher.poll(&format!("{site}/shut"), Kind::Page, &none).await.unwrap_err(),
        fetcher.discover(&format!("{site}/page")).await.unwrap_err(),
    ] {
        assert!(failure.reason.contains("robots.txt does not allow"), "{}", failure.reason);
    }
    assert_eq!((reads.load(SeqCst), visits.load(SeqCst)), (1, 0));
    assert!(fetcher.poll(&format!("{site}/shut"), Kind::Feed, &none).await.is_ok());
}

#[tokio::test]
async fn a_failing_robots_txt_allows_nothing() {
    let down = always((StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "60")]));
    let site = serve([("/robots.txt", down), ("/", always(Html("<p>Text")))]).await;
    let failure = tokio::spawn(async move { fetcher().article(&site).await }).await.unwrap().unwrap_err();
    assert_eq!(failure.reason, "could not read the site's robots.txt: answered 503 Service Unavailable");
    assert_eq!(failure.retry_after, Some(Duration::from_secs(60)));
}

#[test]
fn a_link_within_the_feed_itself_is_dropped_since_its_address_may_be_a_secret() {
    let entries = rss(&["<title>A</title><link>#a</link>", "<title>B</title><link>?n=2</link>"]);
    assert_eq!(entries.iter().map(|entry| entry.url.as_deref()).collect::<Vec<_>>(), [None, None]);
}

#[test]
fn an_article_fills_only_what_the_entry_lacks() {
    let story = "Crude rose again on Monday, traders said, as ministers met to discuss quotas.";
    let html = format!(
        "<title>Oil rises</title><nav><a href=/>Home</a></nav><article>{}</article><footer>Cookies</footer>",
        format!("<p>{story}</p>").repeat(10)
    );
    let filled = |mut entry: Entry| {
        entry.set_article(Article::extract(&html).unwrap());
        (entry.title, entry.body)
    };
    let (text, long) = ([story; 10].join("\n"), "x".repeat(1000));
    let mut links = page::read("<a href=/1>Read more</a>", &"https://example.org".parse().unwrap()).listing.entries;
    assert_eq!(filled(links.remove(0)), ("Oil rises".into(), text.clone()));
    assert_eq!(
        filled(rss(&["<title>Own</title><description>Teaser</description>"]).remove(0)),
        ("Own".into(), format!("Teaser\n\n{text}"))
    );
    assert_eq!(filled(rss(&["<title>Own</title><description>Crude rose again</description>"]).remove(0)).1, text);
    assert_eq!(filled(rss(&[&format!("<description>{long}</description>")]).remove(0)), ("Oil rises".into(), long));
}

#[test]
fn deep_or_huge_markup_is_survived() {
    for (tags, times) in
        [("<div>", 50_000), ("<div>", 120), ("<span><div></span>", 5000), ("<li><dd>", 300), ("<p>", 50_000)]
    {
        let html = format!("{}<a href=/1>Deep</a>", tags.repeat(times));
        assert_eq!(Article::extract(&html).unwrap().text, "Deep", "{tags}");
        assert_eq!(page::read(&html, &"https://example.org".parse().unwrap()).listing.entries.len(), 1);
    }
    let groups = |depth| {
        let (open, close) = ("<m:group>".repeat(depth), "</m:group>".repeat(depth));
        entries(&format!("<feed xmlns:m='http://search.yahoo.com/mrss/'><entry>{open}{close}</entry></feed>"))
    };
    assert!(groups(126).is_ok());
    assert!(groups(50_000).unwrap_err().contains("nested more than 128 deep"));
    assert!(entries(&"{\"a\":".repeat(50_000)).is_err());
}

#[test]
fn words_inside_child_elements_are_kept() {
    let rss = |inside| format!("<rss version='2.0'><channel><title>T</title><item>{inside}</item></channel></rss>");
    let atom = |inside| format!("<feed xmlns='http://www.w3.org/2005/Atom'><entry>{inside}</entry></feed>");
    for (feed, title, body) in [
        (rss("<title>Eggs with <i>Salmonella</i> sold</title>"), "Eggs with Salmonella sold", ""),
        (rss("<title>CO<sub>2</sub> &lt; 2% & <italic>falling</italic></title>"), "CO2 < 2% & falling", ""),
        (rss("<title>1 < 2</title><description>one<br>two<p>three</p></description>"), "1 < 2", "one\ntwo\nthree"),
        (rss("<description><![CDATA[<b>bold</b>]]> and <em>more</em></description>"), "", "bold and more"),
        (rss("<title><![CDATA[USAir <U> falls]]><!-- <b> --></title>"), "USAir <U> falls", ""),
        (
            atom("<title>A <b>bold</b> plan</title><summary type='html'><p>Its text</p></summary>"),
            "A bold plan",
            "Its text",
        ),
        (
            atom("<content type='xhtml'><div><svg><title>x</title></svg><p>Kept &lt;b&gt;</p></div></content>"),
            "",
            "Kept <b>",
        ),
    ] {
        let entry = entries(&feed).unwrap().remove(0);
        assert_eq!((entry.title.as_str(), entry.body.as_str()), (title, body), "{feed}");
    }
    let unclosed = rss("<title>One</item><item><title>Two</title>");
    assert!(entries(&unclosed).unwrap_err().contains("malformed"));
}

#[test]
fn a_link_that_may_repeat_a_secret_of_the_feeds_address_is_left_out_of_the_item() {
    let url_of = |entry: Entry| entry.into_item("s", "s", Default::default()).unwrap().url().map(String::from);
    for (path, home, link, expected) in [
        ("/hush/feed.xml", "/", "1.html", None),
        ("/hush/feed.xml", ".", "1.html", None),
        ("/u/k3y9x/feeds/all.xml", "/u/k3y9x/", "../1.html", None),
        ("/hush/feed.xml", "/", "../1.html", Some("/1.html")),
        ("/hush/feed.xml", "/", "/news/1.html", Some("/news/1.html")),
        ("/blog/feed.xml", "/blog/", "1.html", Some("/blog/1.html")),
        ("/blog/feed.xml", "/", "https://example.org/blog/1.html", Some("/blog/1.html")),
        ("/blog/feed.xml", "/", "https://example.org/blog/café", Some("/blog/caf%C3%A9")),
        ("/blog/feed.xml", "/", "//example.org/blog/l'eau &amp; [1]", Some("/blog/l'eau%20&%20[1]")),
    ] {
        let feed = format!(
            "<rss version='2.0'><channel><link>{home}</link><item><title>T</title><link>{link}</link></item></channel></rss>"
        );
        let mut listing = syndication::read(&feed, &format!("https://example.org{path}").parse().unwrap()).unwrap();
        assert_eq!(
            url_of(listing.entries.remove(0)),
            expected.map(|path| format!("https://example.org{path}")),
            "{feed}"
        );
    }
    for (folder, is_kept) in [("world-news/2026", true), ("k3y9x", false), ("aBcDeF", false)] {
        let mut page =
            page::read("<a href='1.html'>One</a>", &format!("https://example.org/{folder}/").parse().unwrap());
        assert_eq!(url_of(page.listing.entries.remove(0)).is_some(), is_kept, "{folder}");
        let mut page = page::read("<a href='?p=2'>Two</a>", &format!("https://example.org/{folder}").parse().unwrap());
        assert_eq!(url_of(page.listing.entries.remove(0)).is_some(), is_kept, "{folder}");
    }
}
