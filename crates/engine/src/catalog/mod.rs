//! The planned form of the ledger's definitions. A catalog is never changed once it is shared: a
//! request builds a new one, which takes over when the request's record is applied.

mod build;
mod object;
mod scope;
mod upgrade;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tidemill_common::{Kind, Result};
use tidemill_planner::Flow;
use tidemill_sql::{Name, ObjectKind};

pub(crate) use build::{Builder, Opening, definition, rejects_rows};
pub(crate) use object::{Body, Object, Query, Role, Stream, Writer};
pub use upgrade::dialect_of_program;

use crate::Id;
use crate::figures::BATCHES;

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
        if let Some(Query { role: Role::Merge(writer), .. }) = object.query() {
            self.set_writer(writer.table, Some(&object));
        }
        self.names
            .extend((object.id != BATCHES).then(|| ((namespace(object.kind()), object.name().to_owned()), object.id)));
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
        if let Some(Query { role: Role::Merge(writer), .. }) = object.query() {
            self.set_writer(writer.table, None);
        }
    }

    fn set_writer(&mut self, table: Id, writer: Option<&Object>) {
        if let Some(table) = self.get(table).and_then(|table| table.written_by(writer)) {
            self.insert(Arc::new(table));
        }
    }

    /// What users know the work of `id` by: for a table, the query that writes it.
    pub fn owner(&self, id: Id) -> Option<&Arc<Object>> {
        self.get(self.query(id).and_then(Query::writer).map_or(id, |writer| writer.query))
    }

    /// The reverse: for a `MERGE`, its table.
    pub fn worker(&self, id: Id) -> Id {
        self.query(id).and_then(Query::writes).map_or(id, |writer| writer.table)
    }

    /// The queries and tables that `id` reads, directly or not.
    pub fn upstream(&self, id: Id) -> BTreeSet<Id> {
        let (mut next, mut seen) = (vec![id], BTreeSet::new());
        while let Some(id) = next.pop() {
            next.extend(self.query(id).into_iter().flat_map(Query::upstream).filter(|input| seen.insert(*input)));
        }
        seen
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

    /// All that names `id`, directly or not, with each object before those that it names.
    pub fn dependents(&self, id: Id) -> Vec<&Arc<Object>> {
        let mut ordered = Vec::new();
        let mut entered = BTreeSet::from([id]);
        // An object is on the stack a second time, marked as finished, beneath its own users.
        let mut stack: Vec<_> = self.users(id).map(|user| (user, false)).collect();
        while let Some((object, is_finished)) = stack.pop() {
            if is_finished {
                ordered.push(object);
            } else if entered.insert(object.id) {
                stack.push((object, true));
                stack.extend(self.users(object.id).map(|user| (user, false)));
            }
        }
        ordered
    }

    /// Whether the results of `flow` repeat rows of the results before them.
    pub fn restates(&self, flow: &Flow, interval: i64) -> bool {
        self.restates_given(flow, interval, &mut BTreeMap::new())
    }

    /// `known` has the answers for the queries that were looked at already.
    fn restates_given(&self, flow: &Flow, interval: i64, known: &mut BTreeMap<Id, bool>) -> bool {
        flow.restates(interval, |input| {
            if let Some(restates) = known.get(&input.id) {
                return *restates;
            }
            let restates = self.query(input.id).is_some_and(|query| self.restates_given(&query.flow, interval, known));
            known.insert(input.id, restates);
            restates
        })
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
}
