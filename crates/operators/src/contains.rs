//! `LIKE '%text%'` in a filter, by searching the buffer that the strings share and not each string.
//! It gives what DataFusion's own would, and leaves to that the columns that it would not speed up.

use std::sync::Arc;

use arrow::array::{Array, AsArray, BooleanArray, ByteView, MAX_INLINE_VIEW_LEN, StringViewArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::comparison::contains;
use arrow::datatypes::{DataType, Field};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::physical_expr::expressions::{LikeExpr, Literal, NotExpr};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::{FilterExec, FilterExecBuilder};
use memchr::memmem::Finder;

/// How far past a string's end one search goes.
const AHEAD: usize = 16 << 10;
/// Searching ahead pays only if a string starts within this many bytes after the one before.
const LARGEST_GAP: u32 = 64;

fn lie_in_order(texts: &StringViewArray) -> bool {
    let long = texts.views().iter().map(|view| ByteView::from(*view)).filter(|view| view.length > MAX_INLINE_VIEW_LEN);
    let mut end = (0, 0);
    let mut jumps = 0;
    for view in long {
        jumps += usize::from(view.buffer_index != end.0 || view.offset.wrapping_sub(end.1) > LARGEST_GAP);
        end = (view.buffer_index, view.offset.wrapping_add(view.length));
    }
    jumps <= 1 + texts.len() / 256
}

fn search(texts: &StringViewArray, finder: &Finder<'_>) -> BooleanArray {
    // In the buffer `held`, no match starts in `from..next`.
    let mut held = u32::MAX;
    let mut from = 0;
    let mut next = 0;
    let width = finder.needle().len();
    let has_match = |row: usize| {
        let view = ByteView::from(texts.views()[row]);
        if view.length <= MAX_INLINE_VIEW_LEN {
            return finder.find(texts.value(row).as_bytes()).is_some();
        }
        let start = view.offset as usize;
        let end = view.offset as usize + view.length as usize;
        if view.buffer_index == held && from <= start && end < next + width {
            return false;
        }
        let buffer = &texts.data_buffers()[view.buffer_index as usize];
        let limit = buffer.len().min(end + AHEAD);
        let found = finder.find(&buffer[start..limit]).map(|at| start + at);
        (held, from, next) = (view.buffer_index, start, found.unwrap_or((limit + 1).saturating_sub(width)));
        found.is_some_and(|at| at + width <= end)
    };
    BooleanArray::new(BooleanBuffer::collect_bool(texts.len(), has_match), texts.nulls().cloned())
}

fn replacement(like: &LikeExpr) -> Option<Arc<dyn PhysicalExpr>> {
    let ScalarValue::Utf8View(Some(pattern)) = like.pattern().downcast_ref::<Literal>()?.value() else { return None };
    let text = pattern.strip_prefix('%')?.strip_suffix('%')?;
    if like.case_insensitive() || text.is_empty() || text.contains(['%', '_', '\\']) {
        return None;
    }
    let finder = Finder::new(text).into_owned();
    let wanted = StringViewArray::new_scalar(text);
    let evaluate = move |arguments: &[ColumnarValue]| {
        let column = ColumnarValue::values_to_arrays(arguments)?.remove(0);
        let found = match column.as_string_view_opt().filter(|texts| lie_in_order(texts)) {
            Some(texts) => search(texts, &finder),
            None => contains(&column, &wanted)?,
        };
        Ok(ColumnarValue::Array(Arc::new(found)))
    };
    let name = format!("like {pattern}");
    let types = vec![DataType::Utf8View];
    let function = create_udf(&name, types, DataType::Boolean, Volatility::Immutable, Arc::new(evaluate));
    let field = Field::new(&name, DataType::Boolean, true);
    let arguments = vec![Arc::clone(like.expr())];
    let call = Arc::new(ScalarFunctionExpr::new(&name, Arc::new(function), arguments, Arc::new(field), Arc::default()));
    Some(if like.negated() { Arc::new(NotExpr::new(call)) } else { call })
}

/// `plan`, which is fully optimised, with this search wherever it can stand in.
pub(crate) fn searching_buffers(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let replace = |plan: Arc<dyn ExecutionPlan>| {
        let Some(filter) = plan.downcast_ref::<FilterExec>() else { return Ok(Transformed::no(plan)) };
        let schema = filter.input().schema();
        let predicate = Arc::clone(filter.predicate()).transform_up(|expr| {
            let is_on_views =
                |like: &&LikeExpr| like.expr().data_type(&schema).is_ok_and(|of| of == DataType::Utf8View);
            let faster = expr.downcast_ref::<LikeExpr>().filter(is_on_views).and_then(replacement);
            Ok(faster.map_or(Transformed::no(expr), Transformed::yes))
        })?;
        if !predicate.transformed {
            return Ok(Transformed::no(plan));
        }
        Ok(Transformed::yes(Arc::new(FilterExecBuilder::from(filter).with_predicate(predicate.data).build()?) as _))
    };
    Ok(plan.transform_up(replace)?.data)
}
