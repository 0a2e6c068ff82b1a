//! The search page, with its views of results, suggestions, clusters, terms and backtests, and the concordance page.

use std::sync::Arc;

use askama::Template;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use serde_json::json;

use super::card::Card;
use super::chart::Chart;
use super::dendrogram::Dendrogram;
use super::{Layout, Page, count, query, render, sentence};
use crate::search::query::{Backtest, Clusters, Concordance, Hit, Results, Suggestion, Suggestions, Vocabulary};
use crate::service::database::Database;
use crate::service::profiles::ProfileService;
use crate::service::search::Search;
use crate::web::HttpResult;
use crate::web::access::{AuthorizedProfile, Caller};
use crate::web::api::profiles::{self, ProfileView};
use crate::web::api::search::{self, SELECTION_KEYS, SearchRequest, pairs};

/// A `<select>`: its query key, its label and its values.
type Choice = (&'static str, &'static str, &'static [&'static str]);

const RANKINGS: [Choice; 2] = [
    ("measure", "Rank by", &["bm25", "likelihood", "inner-product", "cosine", "croft", "dice", "jaccard"]),
    ("soft", "A rule’s near misses by", &["pnorm", "paice", "mmm", "fuzzy", "salton"]),
];
const GROUPINGS: [Choice; 2] = [
    ("of", "Group", &["items", "terms"]),
    (
        "method",
        "By",
        &["average", "complete", "single", "ward", "one-pass", "centroids", "cliques", "star", "string", "single-link"],
    ),
];

/// The query parameters of the current page, from which its links are built.
pub struct PageQuery(Vec<(String, String)>);

impl PageQuery {
    fn get(&self, key: &str) -> &str {
        self.0.iter().rfind(|(name, _)| name == key).map_or("", |(_, value)| value)
    }

    fn link(&self, keeps: impl Fn(&str) -> bool, more: &[(&str, &str)]) -> String {
        let kept = self.0.iter().map(|(key, value)| (key.as_str(), value.as_str())).filter(|(key, _)| keeps(key));
        query("/search", &kept.chain(more.iter().copied()).collect::<Vec<_>>())
    }

    /// Returns a link to the search page with one parameter changed.
    pub fn with(&self, key: &str, value: &str) -> String {
        self.link(|name| name != key, &[(key, value)])
    }

    /// Returns a link to another view of the same selection.
    fn view_link(&self, view: &str) -> String {
        self.link(|name| SELECTION_KEYS.contains(&name), &[("view", view)])
    }

    fn selection_pairs(&self) -> Vec<&(String, String)> {
        self.0.iter().filter(|(key, _)| SELECTION_KEYS.contains(&key.as_str())).collect()
    }

    fn judged(&self) -> usize {
        self.0.iter().filter(|(key, _)| key == "like" || key == "unlike").count()
    }

    fn without_judgements_link(&self) -> String {
        self.link(|name| name != "like" && name != "unlike", &[])
    }

    fn has_advanced_options(&self) -> bool {
        ["rule", "from", "to", "language", "measure", "soft", "blind"].iter().any(|key| !self.get(key).is_empty())
    }
}

enum View {
    Blank,
    Invalid(String),
    Results(Results, Vec<Card>),
    Suggestions(Suggestions),
    Stories(Clusters, Option<Dendrogram>),
    Terms(Vocabulary),
    Backtest(Backtest, Chart, Vec<Card>),
}

#[derive(Template)]
#[template(path = "search.html")]
struct SearchPage {
    layout: Layout,
    page_query: PageQuery,
    profile: Option<ProfileView>,
    view: View,
}

fn word_link(word: &str) -> String {
    query("/word", &[("word", word)])
}

impl SearchPage {
    fn tabs(&self) -> Vec<(&'static str, &'static str)> {
        let tabs = [("", "Results"), ("suggest", "Suggestions"), ("stories", "Stories"), ("terms", "Terms")];
        let mut tabs = tabs.to_vec();
        if self.profile.is_some() {
            tabs.push(("past", "Backtest"));
        }
        tabs
    }

    fn notes(&self) -> &[String] {
        match &self.view {
            View::Blank | View::Invalid(_) => &[],
            View::Results(Results { coverage, .. }, _)
            | View::Suggestions(Suggestions { coverage, .. })
            | View::Stories(Clusters { coverage, .. }, _)
            | View::Terms(Vocabulary { coverage, .. })
            | View::Backtest(Backtest { coverage, .. }, ..) => &coverage.notes,
        }
    }

    fn kinds<'a>(&self, found: &'a Suggestions) -> [(&'static str, &'static str, &'a [Suggestion]); 2] {
        [("Add these words", "Add", &found.add), ("Exclude these", "Exclude", &found.exclude)]
    }

    fn patch(&self, suggestion: &Suggestion) -> String {
        json!(suggestion.change).to_string()
    }

    /// Returns a link to the search with the suggestion applied.
    fn apply_link(&self, suggestion: &Suggestion) -> String {
        match (&suggestion.change.about, &suggestion.change.rule) {
            (Some(text), _) => self.page_query.with("text", text),
            (_, rule) => self.page_query.with("rule", rule.as_deref().unwrap_or_default()),
        }
    }

    fn new_profile_link(&self) -> String {
        query("/new", &[("about", self.page_query.get("text")), ("rule", self.page_query.get("rule"))])
    }

    fn headline(&self, hit: &Hit) -> (String, String) {
        let title = [&hit.title, &hit.snippet, &hit.item].into_iter().find(|text| !text.is_empty());
        let link = super::card::link(hit.url.as_deref(), &hit.item, hit.source.as_deref().unwrap_or_default());
        (tidings_match::text::shorten(title.map_or("", String::as_str), 140), link)
    }
}

async fn view(
    database: &Database,
    profile_service: &ProfileService,
    search: &Arc<Search>,
    caller: Caller,
    page_query: &PageQuery,
    layout: &Layout,
) -> HttpResult<View> {
    let state = State(search.clone());
    let id = page_query.get("profile").to_owned();
    let selection = SearchRequest::<serde_json::Value>::read(database, caller.clone(), &page_query.0).await?.selection;
    let judged = async |cards: Vec<Card>| {
        let id = id.clone();
        let card = move |store: &crate::store::Store, card: Card| {
            Ok(Card { relevant: store.is_relevant(&id, &card.item, &card.source)?, profile: id.clone(), ..card })
        };
        database.query(move |store| cards.into_iter().map(|one| card(store, one)).collect()).await
    };
    Ok(match page_query.get("view") {
        "stories" => {
            let found = search::clusters(state, SearchRequest::read(database, caller, &page_query.0).await?).await?.0;
            let dendrogram = Dendrogram::new(&found.tree, page_query);
            View::Stories(found, dendrogram)
        }
        "terms" => {
            View::Terms(search::vocabulary(state, SearchRequest::read(database, caller, &page_query.0).await?).await?.0)
        }
        _ if selection.is_empty() => View::Blank,
        "suggest" => View::Suggestions(
            search::suggestions(state, SearchRequest::read(database, caller, &page_query.0).await?).await?.0,
        ),
        "past" if !id.is_empty() => {
            let authorized = AuthorizedProfile { owner: caller.owner_of(database, &id).await?, id: id.clone() };
            let mut past =
                search::backtest(state, authorized, SearchRequest::read(database, caller, &page_query.0).await?)
                    .await?
                    .0;
            let cards = judged(past.alerts.drain(..).map(Card::from_alert).collect()).await?;
            let chart = Chart::timeline(&past.timeline, layout);
            View::Backtest(past, chart, cards)
        }
        _ => {
            let mut found = search::search(
                State(profile_service.clone()),
                state,
                SearchRequest::read(database, caller, &page_query.0).await?,
            )
            .await?
            .0;
            let card = |hit: Hit| {
                let name = format!("@{}", hit.number);
                let links = ["like", "unlike"].map(|key| page_query.link(|name| name != "soft", &[(key, &name)]));
                Card { refine: id.is_empty().then_some(links), ..Card::from_hit(hit, layout) }
            };
            let cards = found.hits.drain(..).map(card).collect();
            View::Results(found, if id.is_empty() { cards } else { judged(cards).await? })
        }
    })
}

pub async fn search(
    State(database): State<Database>,
    State(profile_service): State<ProfileService>,
    State(search): State<Arc<Search>>,
    caller: Caller,
    layout: Layout,
    RawQuery(params): RawQuery,
) -> Page {
    let page_query = PageQuery(pairs(params.as_deref()));
    let view = match view(&database, &profile_service, &search, caller, &page_query, &layout).await {
        Err(problem) if problem.status == StatusCode::BAD_REQUEST => View::Invalid(problem.detail),
        view => view?,
    };
    let profile = match page_query.get("profile") {
        id if id.is_empty() || matches!(view, View::Invalid(_)) => None,
        id => Some(profiles::find(&database, id).await?),
    };
    render(&SearchPage { layout, page_query, profile, view })
}

#[derive(Template)]
#[template(path = "concordance.html")]
struct ConcordancePage {
    layout: Layout,
    page_query: PageQuery,
    found: Option<(Concordance, Chart)>,
}

impl ConcordancePage {
    fn style_link(&self, style: &str) -> String {
        query("/word", &[("word", self.page_query.get("word")), ("style", style)])
    }
}

fn item_link(item: &str, source: &Option<String>) -> String {
    super::card::link(None, item, source.as_deref().unwrap_or_default())
}

pub async fn word(
    State(database): State<Database>,
    State(search): State<Arc<Search>>,
    caller: Caller,
    layout: Layout,
    RawQuery(params): RawQuery,
) -> Page {
    let page_query = PageQuery(pairs(params.as_deref()));
    let mut found = None;
    if !page_query.get("word").is_empty() {
        let uses =
            search::concordance(State(search.clone()), SearchRequest::read(&database, caller, &page_query.0).await?)
                .await?
                .0;
        let chart = Chart::timeline(&uses.timeline, &layout);
        found = Some((uses, chart));
    }
    render(&ConcordancePage { layout, page_query, found })
}
