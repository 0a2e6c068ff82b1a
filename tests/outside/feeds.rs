//! Polling feeds and web pages, and OPML import and export.

use serde_json::{Value, json};

use crate::harness::*;
use crate::site::Site;

const LOOPBACK: (&str, &str) = ("PRIVATE_NETWORKS", "127.0.0.1");

fn entry(title: &str, more: &str) -> String {
    format!("<title>{title}</title>{more}")
}

fn titles(daemon: &Daemon) -> Vec<String> {
    let mut titles = column(&daemon.get("/v1/alerts")["alerts"], "title");
    titles.sort();
    titles
}

fn check(daemon: &Daemon) -> Value {
    daemon.ok("POST", "/v1/feeds/1/check", Value::Null)
}

#[test]
fn the_first_fetch_raises_no_alerts_and_each_later_entry_alerts_once() {
    let site = Site::start("127.0.0.1");
    let folder = Folder::with(&[("profiles/oil.toml", "rule = 'oil'")]);
    let mut entries = vec![entry("Oil, old", "<guid>same</guid><link>/old</link>")];
    site.page("/", "<head><link rel=alternate type='application/rss+xml' href='/news.xml'></head>");
    site.feed("/news.xml", &entries);
    let daemon = Daemon::start(&folder, &[LOOPBACK]);
    let feed = daemon.ok("POST", "/v1/feeds", json!({"url": site.url}));
    assert_eq!((&feed["title"], &feed["items"], titles(&daemon).len()), (&json!("The Averlin Courier"), &json!(1), 0));
    assert_eq!(daemon.get("/v1/items?find=oil, old")["items"][0]["item"]["url"], format!("{}/old", site.url));
    assert_eq!(daemon.call("POST", "/v1/feeds", &json!({"url": format!("{}/news.xml", site.url)})).0, 200);

    entries.extend([
        entry("Oil, same id", "<guid>same</guid><link>/new</link>"),
        entry("Oil, no id or link", ""),
        entry("Oil, future", "<link>/future</link><pubDate>Mon, 01 Jan 2091 00:00:00 GMT</pubDate>"),
        entry("Oil, dated long ago", "<link>/past</link><pubDate>Mon, 01 Jan 1990 00:00:00 GMT</pubDate>"),
    ]);
    site.feed("/news.xml", &entries);
    check(&daemon);
    assert!(site.visits("/news.xml").pop().unwrap().headers.contains_key("if-none-match"));
    drop(daemon);
    let daemon = Daemon::start(&folder, &[LOOPBACK]);
    assert_eq!(check(&daemon)["items"], 5);
    assert_eq!(daemon.get("/v1/alerts")["alerts"][0]["source"], "The Averlin Courier");
    assert_eq!(titles(&daemon), ["Oil, dated long ago", "Oil, future", "Oil, no id or link", "Oil, same id"]);
}

#[test]
fn a_failing_feed_shows_its_error_and_honours_retry_after() {
    let site = Site::start("127.0.0.1");
    let other = Site::start("127.0.0.2");
    let folder = Folder::with(&[]);
    site.feed("/feed", &[entry("One", "")]);
    let daemon = Daemon::start(&folder, &[LOOPBACK]);
    daemon.ok(
        "POST",
        "/v1/feeds",
        json!({"url": format!("{}/feed?key=s3cret", site.url.replace("//", "//ann:s3cret@"))}),
    );
    site.reply("/feed", 429, &[("retry-after", "7200")], "");
    let feed = check(&daemon);
    let time = |name: &str| feed[name].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second();
    assert_eq!((time("due") - time("checked"), &feed["failures"]), (7200, &json!(1)));
    assert_has(daemon.text("/sources"), "429");

    site.reply("/feed", 302, &[("location", &format!("{}/feed", other.url))], "");
    assert_has(&check(&daemon)["error"], "127.0.0.2 is a private address");
    assert_has(daemon.call("POST", "/v1/feeds", &json!({"url": other.url})).1, "private address");
    assert!(other.visits("/feed").is_empty() && other.visits("/").is_empty());

    site.page("/home", "<link rel=alternate type='application/rss+xml' href='/gone.xml'>");
    assert_has(
        daemon.call("POST", "/v1/feeds", &json!({"url": format!("{}/home", site.url)})).1,
        "names a feed that cannot be read",
    );

    site.feed("/moved", &[entry("One", "")]);
    site.reply("/feed", 301, &[("location", "/moved")], "");
    let healed = check(&daemon);
    assert_eq!((&healed["error"], &healed["url"]), (&Value::Null, &json!(format!("{}/moved", site.url))));
    assert!(!format!("{feed}{}{}", daemon.log(), daemon.text("/v1/feeds/opml")).contains("s3cret"));
}

#[test]
fn a_page_with_no_feed_is_watched_for_links_and_robots_txt_is_obeyed() {
    let site = Site::start("127.0.0.1");
    let folder = Folder::with(&[("profiles/oil.toml", "rule = 'refinery'")]);
    let story =
        "<p>The refinery at Averlin will close for repairs in the spring, its owners said on Monday.</p>".repeat(8);
    site.reply("/robots.txt", 200, &[], "User-agent: *\nDisallow: /private");
    site.page("/press", "<a href='/press/1'>An old release</a>");
    for path in ["/press/1", "/press/2", "/private/3"] {
        site.page(path, &format!("<title>Works at Averlin</title><article>{story}</article>"));
    }
    let daemon = Daemon::start(&folder, &[LOOPBACK, ("FEED_INTERVAL", "200ms")]);
    assert_eq!(daemon.ok("POST", "/v1/feeds", json!({"url": format!("{}/press", site.url)}))["kind"], "page");
    site.page(
        "/press",
        "<a href='/press/2'>Read more</a> <a href='/private/3'>Refinery memo</a> <a href='/press/1'>Old</a>",
    );
    until("the new links are taken", || daemon.get("/v1/feeds")["feeds"][0]["items"] == 3);
    assert_eq!(titles(&daemon), ["Refinery memo", "Works at Averlin"]);
    assert!(site.visits("/private/3").is_empty());
    assert_has(daemon.get("/v1/feeds"), "robots.txt");
}

#[test]
fn opml_is_imported_and_exported() {
    let site = Site::start("127.0.0.1");
    let folder = Folder::with(&[]);
    site.feed("/a", &[entry("One", "")]);
    let outlines =
        format!("<outline text='A &amp; B' xmlUrl='{}/a'/><outline text='Odd' xmlUrl='ftp://x/'/>", site.url);
    folder.write("in.opml", format!("<opml><body><outline text='News'>{outlines}</outline></body></opml>"));
    let daemon = Daemon::start(&folder, &[LOOPBACK]);
    let (code, output, complaints) = daemon.client(&["feeds", "import", "in.opml"]);
    assert_eq!((code, output.trim(), complaints.starts_with("Odd: ")), (1, "1 added, 0 known already", true));
    until("it is fetched", || daemon.get("/v1/feeds")["feeds"][0]["items"] == 1);
    folder.write("out.opml", daemon.client(&["feeds", "export"]).1);
    assert_has(folder.read("out.opml"), "A &amp; B");
    assert_eq!(daemon.client(&["feeds", "import", "out.opml"]).1.trim(), "0 added, 1 known already");
}

#[test]
fn a_failed_read_of_the_database_does_not_stop_the_polling() {
    let folder = Folder::with(&[]);
    let site = Site::start("127.0.0.1");
    let mut daemon = Daemon::start(&folder, &[("PRIVATE_NETWORKS", "127.0.0.1"), ("FEED_INTERVAL", "1s")]);
    site.feed("/feed", &["<title>Old</title>"]);
    daemon.ok("POST", "/v1/feeds", json!({"url": format!("{}/feed", site.url)}));
    folder.sql("ALTER TABLE feeds RENAME TO away");
    until("the failure", || daemon.ended().is_some() || daemon.log().contains("cannot read which feeds are due"));
    folder.sql("ALTER TABLE away RENAME TO feeds");
    site.feed("/feed", &["<title>Newer</title>"]);
    until("the next poll", || daemon.get("/v1/items?find=Newer")["items"][0].is_object());
}
