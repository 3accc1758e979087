//! Closures for DataFusion's walks over plans and expressions, with their types erased.
//!
//! A walk is compiled anew for each type of closure, with every kind of node that it can meet. The
//! planner has dozens of walks, and with these closures it compiles each kind of walk once.

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};

pub type BoxedRewriter<'a, T> = Box<dyn FnMut(T) -> Result<Transformed<T>> + 'a>;
pub type BoxedVisitor<'a, T> = Box<dyn FnMut(&T) -> Result<TreeNodeRecursion> + 'a>;

/// For `transform_up`, `map_children` and the like.
pub fn rewriter<'a, T>(rewrite: impl FnMut(T) -> Result<Transformed<T>> + 'a) -> BoxedRewriter<'a, T> {
    Box::new(rewrite)
}

/// For `apply` and `apply_with_subqueries`.
pub fn visitor<'a, T>(visit: impl FnMut(&T) -> Result<TreeNodeRecursion> + 'a) -> BoxedVisitor<'a, T> {
    Box::new(visit)
}
