//! The catalog's objects, by number and by name, and the graph that they form.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tidemill_common::{Kind, Result};
use tidemill_planner::Flow;
use tidemill_sql::{Name, ObjectKind};

use super::object::{CatalogObject, QueryDefinition, QueryRole, StreamDefinition};
use crate::id::{Id, SYSTEM_BATCHES};

/// Streams, tables, views and queries share one set of names; functions and sinks have their own.
fn namespace(kind: ObjectKind) -> ObjectKind {
    if matches!(kind, ObjectKind::Function | ObjectKind::Sink) { kind } else { ObjectKind::Stream }
}

#[derive(Clone, Default)]
pub(crate) struct Catalog {
    objects: BTreeMap<Id, Arc<CatalogObject>>,
    names: BTreeMap<(ObjectKind, String), Id>,
    readers: BTreeMap<Id, Vec<Id>>,
}

impl Catalog {
    pub fn insert(&mut self, object: Arc<CatalogObject>) {
        self.remove(object.id);
        if let Some(QueryDefinition { role: QueryRole::Merge(writer), .. }) = object.query() {
            self.set_writer(writer.table, Some(&object));
        }
        if object.id != SYSTEM_BATCHES {
            self.names.insert((namespace(object.kind()), object.name().to_owned()), object.id);
        }
        for input in object.inputs() {
            self.readers.entry(input).or_default().push(object.id);
        }
        self.objects.insert(object.id, object);
    }

    pub fn remove(&mut self, id: Id) {
        let Some(object) = self.objects.remove(&id) else { return };
        self.names.remove(&(namespace(object.kind()), object.name().to_owned()));
        self.readers.retain(|_, readers| {
            readers.retain(|reader| *reader != id);
            !readers.is_empty()
        });
        if let Some(QueryDefinition { role: QueryRole::Merge(writer), .. }) = object.query() {
            self.set_writer(writer.table, None);
        }
    }

    fn set_writer(&mut self, table: Id, writer: Option<&CatalogObject>) {
        if let Some(table) = self.get(table).and_then(|table| table.written_by(writer)) {
            self.insert(Arc::new(table));
        }
    }

    /// What users know the work of `id` by: for a table, the query that writes it.
    pub fn owner(&self, id: Id) -> Option<&Arc<CatalogObject>> {
        self.get(self.query(id).and_then(QueryDefinition::writer).map_or(id, |writer| writer.query))
    }

    /// The reverse: the object whose task does the work of `id`. For a `MERGE`, that is its table.
    pub fn task_of(&self, id: Id) -> Id {
        self.query(id).and_then(QueryDefinition::writes).map_or(id, |writer| writer.table)
    }

    /// The queries and tables that `id` reads, directly or not.
    pub fn upstream(&self, id: Id) -> BTreeSet<Id> {
        let mut found = BTreeSet::new();
        let mut pending = vec![id];
        while let Some(id) = pending.pop() {
            for input in self.query(id).into_iter().flat_map(QueryDefinition::upstream) {
                if found.insert(input) {
                    pending.push(input);
                }
            }
        }
        found
    }

    pub fn get(&self, id: Id) -> Option<&Arc<CatalogObject>> {
        self.objects.get(&id)
    }

    pub fn query(&self, id: Id) -> Option<&QueryDefinition> {
        self.get(id)?.query()
    }

    /// In order of creation.
    pub fn all(&self) -> impl DoubleEndedIterator<Item = &Arc<CatalogObject>> {
        self.objects.values()
    }

    /// In order of name.
    pub fn of_kind(&self, kind: ObjectKind) -> impl Iterator<Item = &Arc<CatalogObject>> {
        self.names.values().filter_map(|id| self.get(*id)).filter(move |object| object.kind() == kind)
    }

    pub fn streams(&self) -> impl Iterator<Item = (Id, &StreamDefinition)> {
        self.all().filter_map(|object| Some((object.id, object.stream()?)))
    }

    pub fn queries(&self) -> impl Iterator<Item = (Id, &QueryDefinition)> {
        self.all().filter_map(|object| Some((object.id, object.query()?)))
    }

    /// The queries and sinks that read the batches of `id`.
    pub fn readers(&self, id: Id) -> &[Id] {
        self.readers.get(&id).map_or(&[], Vec::as_slice)
    }

    pub fn is_read(&self, id: Id) -> bool {
        !self.readers(id).is_empty()
    }

    /// The objects that name `id`.
    pub fn users(&self, id: Id) -> impl Iterator<Item = &Arc<CatalogObject>> {
        self.all().filter(move |object| object.stored.uses.contains(&id))
    }

    /// All that names `id`, directly or not, with each object before those that it names.
    pub fn dependents(&self, id: Id) -> Vec<&Arc<CatalogObject>> {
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
    pub fn named(&self, kind: ObjectKind, name: &str) -> Option<&Arc<CatalogObject>> {
        self.get(*self.names.get(&(namespace(kind), name.to_owned()))?)
    }

    pub fn find(&self, kind: ObjectKind, name: &Name) -> Result<&Arc<CatalogObject>> {
        let error = Kind::NotFound.error(format!("there is no {kind} named {name}")).at(name.place);
        let mut found = self.named(kind, &name.text);
        // SQL folds the case of its names, so a URL with the name as the user typed it finds them too.
        if found.is_none() && name.place.is_none() {
            found = self.named(kind, &name.text.to_ascii_lowercase());
        }
        match found {
            Some(object) if object.kind() == kind => Ok(object),
            Some(other) => Err(error.hint(format!("{name} is a {}", other.kind()))),
            None => Err(error.suggest(&name.text, self.of_kind(kind).map(|object| object.name()))),
        }
    }
}
