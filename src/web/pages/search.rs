//! The search page, with its views of results, suggestions, clusters, terms and backtests, and the concordance page.

use std::sync::Arc;

use askama::Template;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use serde_json::json;

use super::card::Card;
use super::chart::Chart;
use super::dendrogram::Dendrogram;
use super::{Frame, Page, count, query, render, sentence};
use crate::search::query::{Backtest, Clusters, Concordance, Hit, Results, Suggestion, Suggestions, Vocabulary};
use crate::service::database::Database;
use crate::service::profiles::ProfileService;
use crate::service::search::Search;
use crate::web::Answer;
use crate::web::access::{Caller, Own};
use crate::web::api::profiles::{self, ProfileView};
use crate::web::api::search::{self, Asked, SELECTING, pairs};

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
pub struct Place(Vec<(String, String)>);

impl Place {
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
    fn viewing(&self, view: &str) -> String {
        self.link(|name| SELECTING.contains(&name), &[("view", view)])
    }

    fn selecting(&self) -> Vec<&(String, String)> {
        self.0.iter().filter(|(key, _)| SELECTING.contains(&key.as_str())).collect()
    }

    fn judged(&self) -> usize {
        self.0.iter().filter(|(key, _)| key == "like" || key == "unlike").count()
    }

    fn unjudged(&self) -> String {
        self.link(|name| name != "like" && name != "unlike", &[])
    }

    fn is_detailed(&self) -> bool {
        ["rule", "from", "to", "language", "measure", "soft", "blind"].iter().any(|key| !self.get(key).is_empty())
    }
}

enum View {
    Blank,
    Refused(String),
    Results(Results, Vec<Card>),
    Suggestions(Suggestions),
    Stories(Clusters, Option<Dendrogram>),
    Terms(Vocabulary),
    Past(Backtest, Chart, Vec<Card>),
}

#[derive(Template)]
#[template(path = "search.html")]
struct Explore {
    frame: Frame,
    place: Place,
    profile: Option<ProfileView>,
    view: View,
}

fn word_link(word: &str) -> String {
    query("/word", &[("word", word)])
}

impl Explore {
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
            View::Blank | View::Refused(_) => &[],
            View::Results(Results { coverage, .. }, _)
            | View::Suggestions(Suggestions { coverage, .. })
            | View::Stories(Clusters { coverage, .. }, _)
            | View::Terms(Vocabulary { coverage, .. })
            | View::Past(Backtest { coverage, .. }, ..) => &coverage.notes,
        }
    }

    fn kinds<'a>(&self, found: &'a Suggestions) -> [(&'static str, &'static str, &'a [Suggestion]); 2] {
        [("Add these words", "Add", &found.add), ("Exclude these", "Exclude", &found.exclude)]
    }

    fn patch(&self, suggestion: &Suggestion) -> String {
        json!(suggestion.change).to_string()
    }

    /// Returns a link to the search with the suggestion applied.
    fn applied(&self, suggestion: &Suggestion) -> String {
        match (&suggestion.change.about, &suggestion.change.rule) {
            (Some(text), _) => self.place.with("text", text),
            (_, rule) => self.place.with("rule", rule.as_deref().unwrap_or_default()),
        }
    }

    fn draft(&self) -> String {
        query("/new", &[("about", self.place.get("text")), ("rule", self.place.get("rule"))])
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
    place: &Place,
    frame: &Frame,
) -> Answer<View> {
    let state = State(search.clone());
    let id = place.get("profile").to_owned();
    let selection = Asked::<serde_json::Value>::read(database, caller.clone(), &place.0).await?.selection;
    let judged = async |cards: Vec<Card>| {
        let id = id.clone();
        let card = move |store: &crate::store::Store, card: Card| {
            Ok(Card { relevant: store.is_relevant(&id, &card.item, &card.source)?, profile: id.clone(), ..card })
        };
        database.query(move |store| cards.into_iter().map(|one| card(store, one)).collect()).await
    };
    Ok(match place.get("view") {
        "stories" => {
            let found = search::clusters(state, Asked::read(database, caller, &place.0).await?).await?.0;
            let drawing = Dendrogram::new(&found.tree, place);
            View::Stories(found, drawing)
        }
        "terms" => View::Terms(search::vocabulary(state, Asked::read(database, caller, &place.0).await?).await?.0),
        _ if selection.is_empty() => View::Blank,
        "suggest" => {
            View::Suggestions(search::suggestions(state, Asked::read(database, caller, &place.0).await?).await?.0)
        }
        "past" if !id.is_empty() => {
            let own = Own { owner: caller.owner_of(database, &id).await?, id: id.clone() };
            let mut past = search::backtest(state, own, Asked::read(database, caller, &place.0).await?).await?.0;
            let cards = judged(past.alerts.drain(..).map(Card::of_alert).collect()).await?;
            let chart = Chart::timeline(&past.timeline, frame);
            View::Past(past, chart, cards)
        }
        _ => {
            let mut found =
                search::search(State(profile_service.clone()), state, Asked::read(database, caller, &place.0).await?)
                    .await?
                    .0;
            let card = |hit: Hit| {
                let name = format!("@{}", hit.number);
                let links = ["like", "unlike"].map(|key| place.link(|name| name != "soft", &[(key, &name)]));
                Card { refine: id.is_empty().then_some(links), ..Card::of_hit(hit, frame) }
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
    frame: Frame,
    RawQuery(asked): RawQuery,
) -> Page {
    let place = Place(pairs(asked.as_deref()));
    let view = match view(&database, &profile_service, &search, caller, &place, &frame).await {
        Err(problem) if problem.status == StatusCode::BAD_REQUEST => View::Refused(problem.detail),
        view => view?,
    };
    let profile = match place.get("profile") {
        id if id.is_empty() || matches!(view, View::Refused(_)) => None,
        id => Some(profiles::find(&database, id).await?),
    };
    render(&Explore { frame, place, profile, view })
}

#[derive(Template)]
#[template(path = "concordance.html")]
struct Word {
    frame: Frame,
    place: Place,
    found: Option<(Concordance, Chart)>,
}

impl Word {
    fn styled(&self, style: &str) -> String {
        query("/word", &[("word", self.place.get("word")), ("style", style)])
    }
}

fn item_link(item: &str, source: &Option<String>) -> String {
    super::card::link(None, item, source.as_deref().unwrap_or_default())
}

pub async fn word(
    State(database): State<Database>,
    State(search): State<Arc<Search>>,
    caller: Caller,
    frame: Frame,
    RawQuery(asked): RawQuery,
) -> Page {
    let place = Place(pairs(asked.as_deref()));
    let mut found = None;
    if !place.get("word").is_empty() {
        let uses = search::concordance(State(search.clone()), Asked::read(&database, caller, &place.0).await?).await?.0;
        let chart = Chart::timeline(&uses.timeline, &frame);
        found = Some((uses, chart));
    }
    render(&Word { frame, place, found })
}
