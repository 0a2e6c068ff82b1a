//! Field names, and the lookup of a field's values in an item.

use std::borrow::Cow;
use std::fmt;

use serde_json::{Map, Value};

use super::{Item, is_blank};
use crate::text::Word;

/// A well-known field, which an item may supply under any of several names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    Id,
    Title,
    Body,
    Url,
    Source,
    Published,
    Tags,
    Format,
}

impl Role {
    pub const ALL: [Self; 8] =
        [Self::Id, Self::Title, Self::Body, Self::Url, Self::Source, Self::Published, Self::Tags, Self::Format];

    /// Returns the canonical name and then the aliases, in order of preference.
    fn names(self) -> &'static [&'static str] {
        match self {
            Self::Id => &["id", "guid", "uuid"],
            Self::Title => &["title", "headline", "subject"],
            Self::Body => &[
                "body",
                "text",
                "content",
                "contentencoded",
                "contenthtml",
                "contenttext",
                "fulltext",
                "articlebody",
                "html",
                "description",
                "summary",
                "abstract",
                "message",
            ],
            Self::Url => &["url", "link", "permalink"],
            Self::Source => &["source"],
            Self::Published => &[
                "published",
                "pubdate",
                "publishedat",
                "datepublished",
                "publisheddate",
                "date",
                "timestamp",
                "createdat",
                "updated",
            ],
            Self::Tags => &["tags", "categories", "category", "keywords"],
            Self::Format => &["format"],
        }
    }

    pub fn name(self) -> &'static str {
        self.names()[0]
    }

    /// Returns the role that `key` names, ignoring case and punctuation, and the rank of that name. A lower rank is
    /// preferred, and rank 0 is the canonical name with no punctuation.
    pub fn named(key: &str) -> Option<(Self, usize)> {
        let letters: Word =
            key.chars().take(32).filter(|c| c.is_alphanumeric()).map(|c| c.to_ascii_lowercase()).collect();
        let find = |role: Self| Some((role, role.names().iter().position(|name| *name == letters)?));
        let (role, rank) = Self::ALL.into_iter().find_map(find)?;
        // A name with punctuation ranks one lower. Thus `_id` can supply the id, but a wrong type there is not an
        // error.
        Some((role, 2 * rank + usize::from(key.trim().len() != letters.len())))
    }

    pub(super) fn accepts(self, value: &Value) -> bool {
        match self {
            Self::Id => value.is_string() || value.is_number(),
            Self::Source => value.is_string() || value.is_number() || value.is_object(),
            Self::Published | Self::Tags => true,
            Self::Title | Self::Body | Self::Url | Self::Format => value.is_string(),
        }
    }

    pub(super) fn expected_type(self) -> &'static str {
        if matches!(self, Self::Id | Self::Source) { "a string or a number" } else { "a string" }
    }
}

/// The field that `name:` refers to in a rule.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Field {
    Role(Role),
    /// A dotted JSON path, in lower case.
    Path(Word),
}

impl Field {
    pub fn new(name: &str) -> Self {
        let name = name.trim().to_lowercase();
        Role::ALL.into_iter().find(|role| role.name() == name).map_or_else(|| Self::Path(name.into()), Self::Role)
    }

    /// Returns whether the field's values are compared whole, like keywords, rather than tokenized.
    pub fn is_whole_value(&self) -> bool {
        matches!(self, Self::Role(Role::Id | Role::Source | Role::Tags))
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Role(role) => role.name(),
            Self::Path(path) => path,
        })
    }
}

impl Item {
    /// Returns every string, number and boolean at or under `field`, except blank strings.
    pub fn values(&self, field: &Field) -> Vec<Cow<'_, Value>> {
        let mut found = Vec::new();
        match field {
            Field::Role(Role::Id) => return vec![Cow::Owned(self.id().into())],
            Field::Role(role) => {
                if let Some(value) = self.role(*role) {
                    scalars(value, &mut found);
                }
            }
            Field::Path(path) => found = at_path(&self.fields, path),
        }
        found.into_iter().map(Cow::Borrowed).collect()
    }
}

/// Returns the scalars at a lower-case dotted `path`, looking inside any arrays on the way. A key may itself contain
/// dots, as a column named `event.kind` does. `_` in the path also matches a space in a key.
pub(super) fn at_path<'a>(fields: &'a Map<String, Value>, path: &str) -> Vec<&'a Value> {
    fn descend<'a>(value: &'a Value, path: &str, found: &mut Vec<&'a Value>) {
        match value {
            Value::Object(fields) => found.extend(at_path(fields, path)),
            Value::Array(values) => {
                for value in values {
                    descend(value, path, found);
                }
            }
            _ => {}
        }
    }
    let mut found = Vec::new();
    for (key, value) in fields {
        let mut rest = path.chars();
        let same = |c: char| rest.next().is_some_and(|wanted| wanted == c || wanted == '_' && c == ' ');
        if key.trim().chars().flat_map(char::to_lowercase).all(same) {
            match rest.next() {
                None => scalars(value, &mut found),
                Some('.') => descend(value, rest.as_str(), &mut found),
                Some(_) => {}
            }
        }
    }
    found
}

fn scalars<'a>(value: &'a Value, found: &mut Vec<&'a Value>) {
    match value {
        Value::Array(values) => {
            for value in values {
                scalars(value, found);
            }
        }
        Value::Object(fields) => {
            for value in fields.values() {
                scalars(value, found);
            }
        }
        scalar if !is_blank(scalar) => found.push(scalar),
        _ => {}
    }
}
