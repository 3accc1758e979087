//! What a program has declared so far. It becomes the engine's `Program` when the context starts,
//! and takes nothing more after that. Its first mistake is kept, and reported then.

use std::collections::BTreeMap;
use std::panic::Location;
use std::path::PathBuf;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SessionState, SessionStateDefaults};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{Expr, LogicalPlan, ScalarUDF};
use parking_lot::{Mutex, MutexGuard};
use tidemill_common::{Error, OptionSource, Options, Place};
use tidemill_engine::Program;
use tidemill_sql::{Dialect, Input, InputKind, Name, Planner, PlanningCatalog, Resolved, parse, parse_select};

use crate::Accumulator;
use crate::error::{EngineResult, mistake};
use crate::event::{EventQueue, EventSender, Listener};

/// The file and line of the program that made a step.
pub(crate) type Origin = &'static Location<'static>;

/// A `CREATE` statement, whose options may gain the context's.
pub(crate) struct Definition {
    pub head: String,
    pub options: Options,
    pub tail: String,
    pub remembers: bool,
    pub origin: Origin,
}

#[derive(Default)]
pub(crate) struct Declared {
    pub program: Program,
    pub definitions: Vec<Definition>,
    pub inputs: BTreeMap<String, Input>,
    pub views: BTreeMap<String, Arc<LogicalPlan>>,
    pub outputs: Vec<String>,
    pub flags: Vec<(String, String)>,
    pub remember: Option<i64>,
    pub serves: bool,
    pub listeners: Vec<Listener>,
    /// How many names have been made from each stem.
    numbers: BTreeMap<&'static str, usize>,
}

pub(crate) struct Graph {
    declared: Mutex<Option<(Declared, EventQueue)>>,
    pub session: Mutex<EngineResult<SessionState>>,
    pub accumulators: Arc<Mutex<BTreeMap<String, Accumulator>>>,
    pub events: EventSender,
    first_mistake: Mutex<Option<Error>>,
}

pub(crate) fn attributed_to(error: Error, step: &str, origin: Origin) -> Error {
    let place = error.place.map(|Place { line, column }| format!(", in line {line}, column {column} of its SQL"));
    Error { place: None, ..error }.context(format_args!(
        "{step} at {}:{}{}",
        origin.file(),
        origin.line(),
        place.unwrap_or_default()
    ))
}

impl Graph {
    pub fn new(dialect: Dialect) -> Self {
        let (events, event_queue) = EventSender::new();
        let mut declared = Declared::default();
        declared.program.earlier_dialect = Some(dialect).filter(|dialect| *dialect != Dialect::LATEST);
        Self {
            declared: Mutex::new(Some((declared, event_queue))),
            session: Mutex::new(tidemill_sql::session(Arc::new(RuntimeEnv::default()))),
            accumulators: Arc::default(),
            events,
            first_mistake: Mutex::default(),
        }
    }

    pub fn declared(&self) -> EngineResult<parking_lot::MappedMutexGuard<'_, Declared>> {
        MutexGuard::try_map(self.declared.lock(), |declared| declared.as_mut().map(|(declared, _)| declared))
            .map_err(|_| started())
    }

    pub fn finish(&self) -> EngineResult<(Declared, EventQueue)> {
        self.check()?;
        self.declared.lock().take().ok_or_else(started)
    }

    pub fn check(&self) -> EngineResult<()> {
        self.first_mistake.lock().clone().map_or(Ok(()), Err)
    }

    /// Keeps an error as that of the caller's `step`, unless an earlier one is kept. It returns the one that is kept.
    #[track_caller]
    pub fn record_error<T>(&self, step: &str, outcome: EngineResult<T>) -> EngineResult<T> {
        let origin = Location::caller();
        match outcome {
            Ok(value) => Ok(value),
            Err(error) => {
                let mut first_mistake = self.first_mistake.lock();
                Err(first_mistake.get_or_insert(attributed_to(error, step, origin)).clone())
            }
        }
    }

    #[track_caller]
    pub fn declare(&self, step: &str, change: impl FnOnce(&mut Declared) -> EngineResult<()>) {
        self.record_error(step, self.declared().and_then(|mut declared| change(&mut declared))).ok();
    }

    pub fn plan<T>(&self, plan: impl FnOnce(&Planner<'_>) -> EngineResult<T>) -> EngineResult<T> {
        let declared = self.declared()?;
        let dialect = declared.program.earlier_dialect.unwrap_or(Dialect::LATEST);
        plan(&Planner::in_dialect(dialect, self.session.lock().as_ref().map_err(Clone::clone)?, &*declared))
    }

    /// Plans a SELECT in the program's dialect, or in the latest if only that one knows its syntax.
    pub fn select(&self, sql: &str) -> EngineResult<LogicalPlan> {
        let select = parse_select(sql)?;
        let stored = self.plan(|planner| planner.select(&select));
        let mut declared = self.declared()?;
        if declared.program.earlier_dialect.is_none() {
            return stored;
        }
        let latest = Planner::new(self.session.lock().as_ref().map_err(Clone::clone)?, &*declared).select(&select);
        let Ok(stored) = stored else { return latest };
        let text = |plan: &LogicalPlan| plan.display_indent_schema().to_string();
        declared.program.keeps_earlier_rules |= !latest.is_ok_and(|latest| text(&latest) == text(&stored));
        Ok(stored)
    }

    /// `expr` with the functions that SQL would call, some of which are Tidemill's own in place of DataFusion's.
    pub fn resolved(&self, expr: Expr) -> EngineResult<Expr> {
        let session = self.session.lock();
        let defaults = SessionStateDefaults::default_scalar_functions();
        let known = session.as_ref().map_err(Clone::clone)?.scalar_functions();
        let resolved = expr.transform_up(|expr| {
            let Expr::ScalarFunction(call) = &expr else { return Ok(Transformed::no(expr)) };
            match known.get(call.func.name()) {
                Some(func) if defaults.contains(&call.func) => {
                    let call = ScalarFunction { func: Arc::clone(func), args: call.args.clone() };
                    Ok(Transformed::yes(Expr::ScalarFunction(call)))
                }
                _ => Ok(Transformed::no(expr)),
            }
        });
        Ok(resolved?.data)
    }
}

fn started() -> Error {
    mistake("the context has been started, so nothing more can be added to it")
}

impl Declared {
    /// The next of `stem_1`, `stem_2` and so on.
    pub fn fresh(&mut self, stem: &'static str) -> String {
        let number = self.numbers.entry(stem).or_default();
        *number += 1;
        format!("{stem}_{number}")
    }

    pub fn check_free(&self, name: &str) -> EngineResult<()> {
        Name::new(name).check()?;
        if self.inputs.contains_key(name) || self.views.contains_key(name) {
            return Err(mistake(format!("the name {name} is given twice")));
        }
        Ok(())
    }

    pub fn add_input(
        &mut self,
        name: &str,
        kind: InputKind,
        schema: SchemaRef,
        definition: Definition,
    ) -> EngineResult<Input> {
        self.check_free(name)?;
        let input = Input::unbound(name, kind, schema);
        self.inputs.insert(name.to_owned(), input.clone());
        self.definitions.push(definition);
        Ok(input)
    }

    /// The folders and variables that the program itself names, which it may use without an `allow-*` flag.
    pub fn named_places(&self) -> (Vec<PathBuf>, Vec<String>) {
        let all = || self.definitions.iter().map(|definition| &definition.options);
        let folder = |path: &str| {
            let path = path.strip_prefix("file://").unwrap_or(path);
            path.find(['*', '?', '['])
                .map_or(path, |glob| path[..glob].rsplit_once('/').map_or(".", |(folder, _)| folder))
                .into()
        };
        let variables = all().flat_map(|options| {
            options.iter().filter(|(name, _)| options.source_of(name) == OptionSource::InEnvironment)
        });
        (
            all().filter_map(|options| options.text("path")).map(folder).collect(),
            variables.map(|(_, name)| name.to_owned()).collect(),
        )
    }

    /// Parses the definitions. Each is on a line of its own, so that an error's line tells whose it is.
    pub fn write_statements(&mut self) -> EngineResult<()> {
        for (line, Definition { head, options, tail, remembers, origin }) in (1..).zip(&mut self.definitions) {
            if let Some(time) = self.remember
                && *remembers
                && options.text("remember").is_none()
            {
                options.insert("remember", format!("{time}ms"), None)?;
            }
            let parsed = parse(&format!("{}{head}{options}{tail}", "\n".repeat(line - 1)));
            self.program.statements.extend(
                parsed.map_err(|error| attributed_to(Error { place: None, ..error }, "the definition", origin))?,
            );
        }
        Ok(())
    }
}

impl PlanningCatalog for Declared {
    fn relation(&self, name: &str) -> Option<(u64, Resolved)> {
        let view = self.views.get(name).cloned().map(Resolved::View);
        view.or_else(|| self.inputs.get(name).cloned().map(Resolved::Input)).map(|found| (0, found))
    }

    fn built_in(&self, _: &str, _: &str) -> Option<(u64, Resolved)> {
        None
    }

    fn rejected_by(&self, _: &str, _: bool) -> Option<Input> {
        None
    }

    fn relation_names(&self) -> Vec<String> {
        self.inputs.keys().chain(self.views.keys()).cloned().collect()
    }

    fn function(&self, _: &str) -> Option<(u64, Arc<ScalarUDF>)> {
        None
    }

    fn function_names(&self) -> Vec<String> {
        Vec::new()
    }
}
