//! Makes a batch own little more memory than its rows need, so that its size can be trusted.
//!
//! One row filtered from a large batch can otherwise pin, and be stored with, all of its strings.

use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, MutableArrayData, make_array};
use arrow::datatypes::DataType;
use arrow::record_batch::{RecordBatch, RecordBatchOptions};

/// What holding any batch costs, in schemas, array headers and our own entries.
const OVERHEAD: usize = 512;

pub fn footprint(batch: &RecordBatch) -> usize {
    OVERHEAD + batch.get_array_memory_size()
}

pub fn compact(batch: RecordBatch) -> RecordBatch {
    let columns = batch.columns().iter().map(compact_array).collect();
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    RecordBatch::try_new_with_options(batch.schema(), columns, &options).unwrap_or(batch)
}

fn compact_array(array: &ArrayRef) -> ArrayRef {
    let is_wasteful = |needed: usize| array.get_buffer_memory_size() > 2 * needed + 256;
    let views = array.len() * size_of::<u128>();
    match array.data_type() {
        DataType::Utf8View if is_wasteful(views + array.as_string_view().total_buffer_bytes_used()) => {
            Arc::new(array.as_string_view().gc())
        }
        DataType::BinaryView if is_wasteful(views + array.as_binary_view().total_buffer_bytes_used()) => {
            Arc::new(array.as_binary_view().gc())
        }
        DataType::Utf8View | DataType::BinaryView => Arc::clone(array),
        data_type if data_type.is_nested() => {
            let copy = copy(&array.to_data());
            let children = copy.child_data().iter().map(|child| compact_array(&make_array(child.clone())).to_data());
            let children = children.collect();
            copy.into_builder().child_data(children).build().map_or_else(|_| Arc::clone(array), make_array)
        }
        _ if array.to_data().get_slice_memory_size().is_ok_and(is_wasteful) => make_array(copy(&array.to_data())),
        _ => Arc::clone(array),
    }
}

fn copy(data: &ArrayData) -> ArrayData {
    let mut copy = MutableArrayData::new(vec![data], false, data.len());
    match copy.try_extend(0, 0, data.len()) {
        Ok(()) => copy.freeze(),
        Err(_) => data.clone(),
    }
}
