//! The planned form of the ledger's definitions. A catalog is never changed once it is shared: a
//! request builds a new one, which takes over when the request's record is applied.

mod build;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use datafusion::logical_expr::{LogicalPlan, ScalarUDF};
use parking_lot::Mutex;
use tidemill_connectors::read::Reader;
use tidemill_connectors::source::{Pull, Source};
use tidemill_plan::flow::{Flow, Period};
use tidemill_plan::sql::{Create, Input, InputKind, Lookup, Name, ObjectKind, Resolved};
use tidemill_plan::{Kind, Result};

pub(crate) use build::Builder;

use crate::Id;
use crate::ledger::{Remember, Stored};

pub(crate) struct Object {
    pub id: Id,
    pub create: Create,
    pub stored: Stored,
    pub body: Body,
}

pub(crate) enum Body {
    Stream(Stream),
    Table(SchemaRef),
    View(Arc<LogicalPlan>),
    Function(Arc<ScalarUDF>),
    Query(Query),
    Sink { query: Id },
}

pub(crate) struct Stream {
    pub schema: SchemaRef,
    pub reader: Reader,
    pub source: Source,
    pub remember: Remember,
    pub max_rate: Option<u64>,
    pub max_backlog: u64,
    pub max_retained: u64,
    /// Held while a range is read, so that several queries decode it once.
    pub decoding: Arc<Mutex<()>>,
}

pub(crate) struct Query {
    pub flow: Arc<Flow>,
    pub remember: Remember,
    pub parallelism: usize,
    pub checkpoint_interval: Duration,
    pub max_retained: u64,
}

impl Stream {
    pub fn pull(&self) -> Option<&Arc<dyn Pull>> {
        if let Source::Pull(pull) = &self.source { Some(pull) } else { None }
    }
}

impl Query {
    /// The queries that it reads.
    pub fn upstream(&self) -> impl Iterator<Item = Id> {
        self.flow.inputs().filter(|input| input.kind == InputKind::Query).map(|input| input.id)
    }
}

impl Object {
    pub fn name(&self) -> &str {
        &self.create.name.text
    }

    pub fn kind(&self) -> ObjectKind {
        self.stored.kind
    }

    pub fn stream(&self) -> Option<&Stream> {
        if let Body::Stream(stream) = &self.body { Some(stream) } else { None }
    }

    pub fn query(&self) -> Option<&Query> {
        if let Body::Query(query) = &self.body { Some(query) } else { None }
    }

    pub fn schema(&self) -> Option<&SchemaRef> {
        match &self.body {
            Body::Stream(Stream { schema, .. }) | Body::Table(schema) => Some(schema),
            Body::View(plan) => Some(plan.schema().inner()),
            Body::Query(query) => Some(&query.flow.result().schema),
            Body::Function(_) | Body::Sink { .. } => None,
        }
    }

    /// The streams, tables and queries whose batches it reads.
    pub fn inputs(&self) -> Vec<Id> {
        match &self.body {
            Body::Query(query) => query.flow.inputs().map(|input| input.id).collect(),
            Body::Sink { query } => vec![*query],
            _ => Vec::new(),
        }
    }
}

impl std::fmt::Display for Object {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the {} {}", self.kind(), self.create.name)
    }
}

/// Streams, tables, views and queries share one set of names; functions and sinks have their own.
fn namespace(kind: ObjectKind) -> ObjectKind {
    if matches!(kind, ObjectKind::Function | ObjectKind::Sink) { kind } else { ObjectKind::Stream }
}

#[derive(Clone, Default)]
pub(crate) struct Catalog {
    objects: BTreeMap<Id, Arc<Object>>,
    names: BTreeMap<(ObjectKind, String), Id>,
    readers: BTreeMap<Id, Vec<Id>>,
}

impl Catalog {
    pub fn insert(&mut self, object: Arc<Object>) {
        self.remove(object.id);
        self.names.insert((namespace(object.kind()), object.name().to_owned()), object.id);
        object.inputs().into_iter().for_each(|input| self.readers.entry(input).or_default().push(object.id));
        self.objects.insert(object.id, object);
    }

    pub fn remove(&mut self, id: Id) {
        let Some(object) = self.objects.remove(&id) else { return };
        self.names.remove(&(namespace(object.kind()), object.name().to_owned()));
        self.readers.retain(|_, readers| {
            readers.retain(|reader| *reader != id);
            !readers.is_empty()
        });
    }

    pub fn get(&self, id: Id) -> Option<&Arc<Object>> {
        self.objects.get(&id)
    }

    pub fn query(&self, id: Id) -> Option<&Query> {
        self.get(id)?.query()
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Object>> {
        self.objects.values()
    }

    /// In order of name.
    pub fn of_kind(&self, kind: ObjectKind) -> impl Iterator<Item = &Arc<Object>> {
        self.names.values().filter_map(|id| self.get(*id)).filter(move |object| object.kind() == kind)
    }

    pub fn streams(&self) -> impl Iterator<Item = (Id, &Stream)> {
        self.all().filter_map(|object| Some((object.id, object.stream()?)))
    }

    pub fn queries(&self) -> impl Iterator<Item = (Id, &Query)> {
        self.all().filter_map(|object| Some((object.id, object.query()?)))
    }

    /// The queries and sinks that read the batches of `id`.
    pub fn readers(&self, id: Id) -> &[Id] {
        self.readers.get(&id).map_or(&[], Vec::as_slice)
    }

    /// The objects that name `id`.
    pub fn users(&self, id: Id) -> impl Iterator<Item = &Arc<Object>> {
        self.all().filter(move |object| object.stored.uses.contains(&id))
    }

    /// Whatever has `name` among the names that `kind` shares.
    pub fn named(&self, kind: ObjectKind, name: &str) -> Option<&Arc<Object>> {
        self.get(*self.names.get(&(namespace(kind), name.to_owned()))?)
    }

    pub fn find(&self, kind: ObjectKind, name: &Name) -> Result<&Arc<Object>> {
        let error = Kind::NotFound.error(format!("there is no {kind} named {name}")).at(name.place);
        // SQL folds the case of its names, so a URL with the name as the user typed it finds them too.
        let folded = || self.named(kind, &name.text.to_ascii_lowercase()).filter(|_| name.place.is_none());
        match self.named(kind, &name.text).or_else(folded) {
            Some(object) if object.kind() == kind => Ok(object),
            Some(other) => Err(error.hint(format!("{name} is a {}", other.kind()))),
            None => Err(error.suggest(&name.text, self.of_kind(kind).map(|object| object.name()))),
        }
    }

    /// The catalog as planning sees it, with the columns that `widths` limits inputs to.
    pub fn scope<'a>(&'a self, widths: &'a BTreeMap<Id, usize>) -> impl Lookup {
        Scope { catalog: self, widths }
    }
}

struct Scope<'a> {
    catalog: &'a Catalog,
    widths: &'a BTreeMap<Id, usize>,
}

impl Lookup for Scope<'_> {
    fn relation(&self, name: &str) -> Option<(Id, Resolved)> {
        let object = self.catalog.named(ObjectKind::Stream, name)?;
        let (kind, period) = match &object.body {
            Body::View(plan) => return Some((object.id, Resolved::View(Arc::clone(plan)))),
            Body::Query(query) => (InputKind::Query, Some(query.flow.result().period)),
            Body::Table(_) => (InputKind::Table, None),
            _ => (InputKind::Stream, Some(Period::Batch)),
        };
        let fields = object.schema()?.fields().iter().take(self.widths.get(&object.id).copied().unwrap_or(usize::MAX));
        let schema = Arc::new(arrow::datatypes::Schema::new(fields.cloned().collect::<Vec<_>>()));
        Some((object.id, Resolved::Input(Input { id: object.id, name: name.to_owned(), kind, schema, period })))
    }

    fn relation_names(&self) -> Vec<String> {
        self.catalog.all().filter(|object| object.schema().is_some()).map(|object| object.name().to_owned()).collect()
    }

    fn function(&self, name: &str) -> Option<(Id, Arc<ScalarUDF>)> {
        let object = self.catalog.named(ObjectKind::Function, name)?;
        if let Body::Function(function) = &object.body { Some((object.id, Arc::clone(function))) } else { None }
    }

    fn function_names(&self) -> Vec<String> {
        self.catalog.of_kind(ObjectKind::Function).map(|object| object.name().to_owned()).collect()
    }
}
